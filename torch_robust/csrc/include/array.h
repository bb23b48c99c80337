// One problem's part of a tensor, with any strides, and copies between it and working storage.
#pragma once

#include <stdexcept>

#include "storage.h"

namespace robust {

template <class T, int Rank>
struct Array {
  T* data;
  const Index* shape;
  const Index* strides;

  // Whether an optional tensor was given.
  explicit operator bool() const { return shape != nullptr; }
  Index size(int dimension = 0) const { return shape[dimension]; }

  // An entry: `value()`, `vector(i)` or `matrix(i, j)`.
  template <class... Indices>
  T& operator()(Indices... indices) const {
    static_assert(sizeof...(Indices) == Rank);
    Index offset = 0;
    [[maybe_unused]] int dimension = 0;
    ((offset += indices * strides[dimension++]), ...);
    return data[offset];
  }

  // The slice at position i of the first dimension.
  Array<T, Rank - 1> operator[](Index i) const {
    static_assert(Rank > 1, "an entry of a vector is vector(i)");
    return {data + i * strides[0], shape + 1, strides + 1};
  }
};

template <class T, int Rank = 0>
using In = Array<const T, Rank>;
// Outputs are contiguous, and start as zeros.
template <class T, int Rank = 0>
using Out = Array<T, Rank>;

template <class From, class T>
void copy(In<From, 1> from, Span<T> to) {
  const Index n = from.size(), stride = from.strides[0];
  if (stride == 1) {
    std::copy_n(from.data, n, to.data);
  } else {
    for (Index i = 0; i < n; ++i) to[i] = T(from.data[i * stride]);
  }
}

template <class T, class To>
void copy(Span<T> from, Out<To, 1> to) {
  std::copy_n(from.data, to.size(), to.data);
}

// Column j becomes row j of the tensor.
template <class T, class To>
void copy(Columns<T> from, Out<To, 2> to) {
  for (Index j = 0; j < to.size(); ++j) copy(from[j], to[j]);
}

// A mask becomes zeros and ones.
template <class T, class From>
Vector<T> load_as(In<From, 1> values) {
  Vector<T> result(values.size());
  copy(values, result);
  return result;
}

template <class T>
Vector<T> load(In<T, 1> values) {
  return load_as<T>(values);
}

// A (k, n) tensor as k columns of length n.
template <class T>
Matrix<T> load(In<T, 2> vectors) {
  Matrix<T> result(vectors.size(1), vectors.size(0));
  for (Index j = 0; j < result.columns; ++j) copy(vectors[j], result[j]);
  return result;
}

// An (n, d) design. A column of ones follows if `ones`, and then `spare` columns of zeros.
template <class T>
Matrix<T> load_design(In<T, 2> x, bool ones = false, Index spare = 0) {
  const Index n = x.size(0), d = x.size(1), down = x.strides[0], across = x.strides[1];
  Matrix<T> result(n, d + ones + spare);
  const Index block = down == 1 ? n : 64;  // rows that stay in cache while they are transposed
  for (Index first = 0; first < n; first += block) {
    const Index rows = std::min(block, n - first);
    for (Index j = 0; j < d; ++j) {
      copy(In<T, 1>{x.data + first * down + j * across, &rows, &down},
           Span<T>{&result(first, j), rows});
    }
  }
  if (ones) std::fill_n(result[d].data, n, T(1));
  return result;
}

// The design of `Rows.operand`, which has p columns or lacks only its last, of ones.
template <class T>
Matrix<T> load_design_of_width(In<T, 2> x, Index p) {
  if (p != x.size(1) && p != x.size(1) + 1) {
    throw std::invalid_argument("the design and the parameters differ in width");
  }
  return load_design(x, p > x.size(1));
}

}  // namespace robust
