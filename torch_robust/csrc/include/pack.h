// Pack<T>: as many floats or doubles as one vector register holds, with the arithmetic of one.
// A number stands for a pack of its copies, so formulas read as they do for scalars.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>

#if defined(__SSE2__)
#include <immintrin.h>
#endif

#define ALWAYS_INLINE inline __attribute__((always_inline))

namespace robust {

using Index = std::int64_t;

template <class T>
constexpr T kInfinity = std::numeric_limits<T>::infinity();
template <class T>
constexpr T kEpsilon = std::numeric_limits<T>::epsilon();
template <class T>
constexpr T kNaN = std::numeric_limits<T>::quiet_NaN();

#if defined(__AVX512F__)
constexpr int kPackBytes = 64;
#elif defined(__AVX2__)
constexpr int kPackBytes = 32;
#else
constexpr int kPackBytes = 16;
#endif

// The number of values in a pack.
template <class T>
constexpr Index kLanes = kPackBytes / sizeof(T);

namespace detail {

template <class T, int Bytes = kPackBytes>
struct Register {
  typedef T type __attribute__((vector_size(Bytes)));
};

template <class T>
using IntegerLike = std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>;

// Combines the two halves of a register until one value is left.
template <class T, int Bytes, class Combine>
ALWAYS_INLINE T fold(typename Register<T, Bytes>::type whole, Combine combine) {
  if constexpr (Bytes == 2 * sizeof(T)) {
    return combine(T(whole[0]), T(whole[1]));
  } else {
    typename Register<T, Bytes / 2>::type halves[2];
    std::memcpy(halves, &whole, Bytes);
    return fold<T, Bytes / 2>(combine(halves[0], halves[1]), combine);
  }
}

}  // namespace detail

// The result of comparing two packs: true or false in each lane.
template <class T>
struct Mask {
#if defined(__AVX512F__)
  using Raw = std::conditional_t<sizeof(T) == 4, __mmask16, __mmask8>;
#else
  using Raw = typename detail::Register<detail::IntegerLike<T>>::type;
#endif
  Raw raw;

  friend Mask operator&(Mask a, Mask b) { return {Raw(a.raw & b.raw)}; }
  friend Mask operator|(Mask a, Mask b) { return {Raw(a.raw | b.raw)}; }
  friend Mask operator!(Mask a) { return {Raw(~a.raw)}; }
  friend bool any(Mask a) { return a.bits() != 0; }
  friend Index count(Mask a) { return __builtin_popcount(a.bits()); }

  // Bit i is lane i.
  unsigned bits() const {
#if defined(__AVX512F__)
    return raw;
#elif defined(__AVX2__)
    return sizeof(T) == 4 ? _mm256_movemask_ps(__m256(raw)) : _mm256_movemask_pd(__m256d(raw));
#else
    unsigned result = 0;
    for (int i = 0; i < kLanes<T>; ++i) result |= unsigned(raw[i] & 1) << i;
    return result;
#endif
  }
};

#if defined(__AVX512F__)
#define PACK_COMPARISON(op, predicate)                      \
  friend Mask<T> operator op(Pack a, Pack b) {              \
    if constexpr (sizeof(T) == 4) {                         \
      return {_mm512_cmp_ps_mask(a.raw, b.raw, predicate)}; \
    } else {                                                \
      return {_mm512_cmp_pd_mask(a.raw, b.raw, predicate)}; \
    }                                                       \
  }
#else
#define PACK_COMPARISON(op, predicate) \
  friend Mask<T> operator op(Pack a, Pack b) { return {typename Mask<T>::Raw(a.raw op b.raw)}; }
#endif

template <class T>
struct Pack {
  using Raw = typename detail::Register<T>::type;
  using Bits = typename detail::Register<std::make_unsigned_t<detail::IntegerLike<T>>>::type;
  Raw raw;

  Pack() : raw{} {}
  Pack(Raw value) : raw(value) {}
  template <class Number, class = std::enable_if_t<std::is_arithmetic_v<Number>>>
  Pack(Number value) : raw(T(value) - Raw{}) {}

  static Pack load(const T* from) {
    Pack result;
    std::memcpy(&result.raw, from, kPackBytes);
    return result;
  }
  // Reads only `count` values, at most a pack's; the other lanes are zero.
  static Pack load_first(const T* from, Index count) {
#if defined(__AVX512F__)
    if constexpr (sizeof(T) == 4) {
      return Raw(_mm512_maskz_loadu_ps((1u << count) - 1, from));
    } else {
      return Raw(_mm512_maskz_loadu_pd((1u << count) - 1, from));
    }
#elif defined(__AVX2__)
    if constexpr (sizeof(T) == 4) {
      return Raw(_mm256_maskload_ps(from, __m256i(first(count).raw)));
    } else {
      return Raw(_mm256_maskload_pd(from, __m256i(first(count).raw)));
    }
#else
    Raw values = {};
    for (Index i = 0; i < count; ++i) values[i] = from[i];
    return values;
#endif
  }
  void store(T* to) const {
    typedef T Unaligned __attribute__((vector_size(kPackBytes), aligned(sizeof(T))));
    *reinterpret_cast<Unaligned*>(to) = raw;
  }
  T operator[](Index lane) const { return raw[lane]; }

  // 0, 1, 2, ...
  static Pack lanes() {
    static constexpr T numbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return load(numbers);
  }
  // True in the first `count` lanes.
  static Mask<T> first(Index count) { return lanes() < Pack(count); }

  Bits bits() const { return Bits(raw); }
  static Pack from_bits(Bits bits) { return Raw(bits); }

  friend Pack operator+(Pack a, Pack b) { return a.raw + b.raw; }
  friend Pack operator-(Pack a, Pack b) { return a.raw - b.raw; }
  friend Pack operator*(Pack a, Pack b) { return a.raw * b.raw; }
  friend Pack operator/(Pack a, Pack b) { return a.raw / b.raw; }
  friend Pack operator-(Pack a) { return -a.raw; }
  Pack& operator+=(Pack other) { return *this = *this + other; }
  Pack& operator-=(Pack other) { return *this = *this - other; }
  Pack& operator*=(Pack other) { return *this = *this * other; }
  Pack& operator/=(Pack other) { return *this = *this / other; }

  PACK_COMPARISON(<, _CMP_LT_OQ)
  PACK_COMPARISON(<=, _CMP_LE_OQ)
  PACK_COMPARISON(>, _CMP_GT_OQ)
  PACK_COMPARISON(>=, _CMP_GE_OQ)
  PACK_COMPARISON(==, _CMP_EQ_OQ)
  PACK_COMPARISON(!=, _CMP_NEQ_UQ)

  // A NaN in `a` is kept, as by torch.clamp; one in `b` is ignored.
  friend Pack min(Pack a, Pack b) { return b.raw < a.raw ? b.raw : a.raw; }
  friend Pack max(Pack a, Pack b) { return b.raw > a.raw ? b.raw : a.raw; }
  friend Pack clamp(Pack a, Pack low, Pack high) { return min(max(a, low), high); }
  friend Pack abs(Pack a) { return from_bits(a.bits() & ~Pack(-0.0).bits()); }
  friend Pack copysign(Pack size, Pack sign) {
    return from_bits(abs(size).bits() | (sign.bits() & Pack(-0.0).bits()));
  }
  friend Pack sqrt(Pack a) {
    Raw roots;  // compiles to one instruction
    for (int i = 0; i < kLanes<T>; ++i) roots[i] = std::sqrt(a.raw[i]);
    return roots;
  }

  // Over the lanes.
  friend T sum(Pack a) {
    return detail::fold<T, kPackBytes>(a.raw, [](auto x, auto y) { return x + y; });
  }
  friend T smallest(Pack a) {
    return detail::fold<T, kPackBytes>(a.raw, [](auto x, auto y) { return y < x ? y : x; });
  }
  friend T largest(Pack a) {
    return detail::fold<T, kPackBytes>(a.raw, [](auto x, auto y) { return y > x ? y : x; });
  }
};

#undef PACK_COMPARISON

template <class T>
ALWAYS_INLINE T square(T value) {
  return value * value;
}

// `value` raised just enough that it, and its square, can be divided by.
template <class T, class = std::enable_if_t<std::is_floating_point_v<T>>>
ALWAYS_INLINE T positive(T value) {
  const T least = std::sqrt(std::numeric_limits<T>::min());
  return value < least ? least : value;
}

// torch.where. Either choice may be a number.
template <class T>
ALWAYS_INLINE Pack<T> select(Mask<T> mask, std::common_type_t<Pack<T>> yes,
                             std::common_type_t<Pack<T>> no) {
#if defined(__AVX512F__)
  if constexpr (sizeof(T) == 4) {
    return typename Pack<T>::Raw(_mm512_mask_blend_ps(mask.raw, no.raw, yes.raw));
  } else {
    return typename Pack<T>::Raw(_mm512_mask_blend_pd(mask.raw, no.raw, yes.raw));
  }
#else
  const auto chosen = typename Pack<T>::Bits(mask.raw);
  return Pack<T>::from_bits((yes.bits() & chosen) | (no.bits() & ~chosen));
#endif
}

#if defined(__AVX2__) && !defined(__AVX512F__)
namespace detail {

// For each mask, the 32-bit words of its true lanes.
template <int Lanes>
struct Compressions {
  alignas(32) std::int32_t words[1 << Lanes][8] = {};
  constexpr Compressions() {
    for (int mask = 0; mask < 1 << Lanes; ++mask) {
      for (int word = 0, next = 0; word < 8; ++word) {
        if (mask >> (word * Lanes / 8) & 1) words[mask][next++] = word;
      }
    }
  }
};

}  // namespace detail
#endif

// Writes the lanes where `mask` holds to `to`, in order. A whole pack may be overwritten.
template <class T>
ALWAYS_INLINE void compress(Mask<T> mask, Pack<T> values, T* to) {
#if defined(__AVX512F__)
  if constexpr (sizeof(T) == 4) {
    Pack<T>(_mm512_mask_compress_ps(values.raw, mask.raw, values.raw)).store(to);
  } else {
    Pack<T>(_mm512_mask_compress_pd(values.raw, mask.raw, values.raw)).store(to);
  }
#elif defined(__AVX2__)
  static constexpr detail::Compressions<kLanes<T>> table;
  const auto words = _mm256_load_si256(reinterpret_cast<const __m256i*>(table.words[mask.bits()]));
  Pack<T>(typename Pack<T>::Raw(_mm256_permutevar8x32_ps(__m256(values.raw), words))).store(to);
#else
  for (int i = 0; i < kLanes<T>; ++i) {
    *to = values[i];
    to -= mask.raw[i];  // a true lane is -1
  }
#endif
}

}  // namespace robust
