// A kernel's working vectors and matrices, and loops over their packs.
//
// They start as zeros, and are aligned and padded to whole packs, so a loop needs no scalar tail.
// The padding must stay zero. `assign` and `sum_over` see to that, whatever the formula gives
// there. Memory is recycled within each thread, so making a vector costs little more than clearing
// it.
#pragma once

#include <algorithm>
#include <memory>

#include "pack.h"

namespace robust {

constexpr Index kAlignment = 64;  // bytes

// `count` rounded up to whole cache lines, and so to whole packs.
template <class T>
constexpr Index padded(Index count) {
  constexpr Index line = kAlignment / sizeof(T);
  return (count + line - 1) / line * line;
}

namespace detail {

void* acquire(std::size_t bytes);
void release(void* memory, std::size_t bytes) noexcept;

struct Release {
  std::size_t bytes = 0;
  void operator()(void* memory) const { release(memory, bytes); }
};
using Memory = std::unique_ptr<void, Release>;

template <class T>
Memory allocate(Index count, bool clear) {
  const std::size_t bytes = count * sizeof(T);
  Memory memory(acquire(bytes), Release{bytes});
  if (clear) std::memset(memory.get(), 0, bytes);
  return memory;
}

}  // namespace detail

// Asks for storage that is not cleared, because all of it is about to be written.
constexpr struct Uncleared {
} kUncleared;

// A view of a padded vector or of a matrix's column. Pass it by value.
template <class T>
struct Span {
  T* data = nullptr;
  Index size = 0;

  T& operator[](Index i) const { return data[i]; }
  T* begin() const { return data; }
  T* end() const { return data + size; }
  // The pack that starts at entry i, a multiple of kLanes<T>.
  Pack<T> pack(Index i) const { return Pack<T>::load(data + i); }
  void store(Index i, Pack<T> values) const { values.store(data + i); }
};

// Owns its storage. It can be moved, swapped and returned; `copy_of` copies it.
template <class T>
class Vector : public Span<T> {
 public:
  Vector() = default;
  explicit Vector(Index size) : Vector(size, detail::allocate<T>(padded<T>(size), true)) {}
  Vector(Index size, Uncleared) : Vector(size, detail::allocate<T>(padded<T>(size), false)) {}

 private:
  Vector(Index size, detail::Memory memory)
      : Span<T>{static_cast<T*>(memory.get()), size}, memory_(std::move(memory)) {}
  detail::Memory memory_;
};

// A view of a column-major matrix whose columns are padded. Pass it by value.
template <class T>
struct Columns {
  T* data = nullptr;
  Index rows = 0, columns = 0, stride = 0;

  T& operator()(Index i, Index j) const { return data[i + j * stride]; }
  // Column j.
  Span<T> operator[](Index j) const { return {data + j * stride, rows}; }
  // `count` columns, from column `first`.
  Columns slice(Index first, Index count) const {
    return {data + first * stride, rows, count, stride};
  }
};

// Owns its storage, as a Vector does.
template <class T>
class Matrix : public Columns<T> {
 public:
  Matrix() = default;
  Matrix(Index rows, Index columns) : Matrix(rows, columns, true) {}
  Matrix(Index rows, Index columns, Uncleared) : Matrix(rows, columns, false) {}

 private:
  Matrix(Index rows, Index columns, bool clear) {
    // Columns that lie a multiple of 1 KiB apart would compete for a few sets of the cache.
    const Index least = padded<T>(rows),
                stride = least * sizeof(T) % 1024 ? least : padded<T>(least + 1);
    memory_ = detail::allocate<T>(stride * columns, clear);
    static_cast<Columns<T>&>(*this) = {static_cast<T*>(memory_.get()), rows, columns, stride};
  }
  detail::Memory memory_;
};

// Calls body(i, real) for each pack of n entries; `real` is false in the lanes of the padding.
template <class T, class Body>
ALWAYS_INLINE void for_packs(Index n, Body body) {
  for (Index i = 0; i < n; i += kLanes<T>) body(i, Pack<T>::first(n - i));
}

// Sets each pack of `out` to formula(i), where i is the pack's first entry.
template <class T, class Formula>
ALWAYS_INLINE void assign(Span<T> out, Formula formula) {
  Index i = 0;
  for (; i + kLanes<T> <= out.size; i += kLanes<T>) out.store(i, formula(i));
  if (i < out.size) out.store(i, select(Pack<T>::first(out.size - i), formula(i), 0));
}

// A new vector of n entries, from a formula for its packs.
template <class T, class Formula>
ALWAYS_INLINE Vector<T> vector_of(Index n, Formula formula) {
  Vector<T> result(n, kUncleared);
  assign(result, formula);
  return result;
}

// The sum of n entries, from a formula for their packs.
template <class Formula>
ALWAYS_INLINE auto sum_over(Index n, Formula formula) {
  using P = decltype(formula(n));
  constexpr Index lanes = kLanes<decltype(P()[0])>;
  P total, other;  // in turn, so that an addition need not wait for the one before
  Index i = 0;
  for (; i + lanes <= n; i += lanes) {
    const P next = total + formula(i);
    total = other;
    other = next;
  }
  if (i < n) total += select(P::first(n - i), formula(i), 0);
  return sum(total + other);
}

template <class T>
T sum(Span<T> values) {
  return sum_over(values.size, [=](Index i) { return values.pack(i); });
}

template <class T>
T dot(Span<T> a, Span<T> b) {
  return sum_over(a.size, [=](Index i) { return a.pack(i) * b.pack(i); });
}

template <class T>
void copy(Span<T> from, Span<T> to) {
  assign(to, [=](Index i) { return from.pack(i); });
}

template <class T>
Vector<T> copy_of(Span<T> values) {
  return vector_of<T>(values.size, [=](Index i) { return values.pack(i); });
}

template <class T>
Matrix<T> copy_of(Columns<T> values) {
  Matrix<T> result(values.rows, values.columns, kUncleared);
  for (Index j = 0; j < values.columns; ++j) copy(values[j], result[j]);
  return result;
}

// A copy in another precision.
template <class To, class From>
Vector<To> converted(Span<From> values) {
  Vector<To> result(values.size);
  std::copy(values.begin(), values.end(), result.begin());
  return result;
}

}  // namespace robust
