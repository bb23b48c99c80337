// exp, log, log1p and the logistic function of a pack, each to within a few units in the last
// place.
#pragma once

#include "pack.h"

namespace robust {
namespace detail {

template <class T>
struct Format {
  static constexpr bool single = sizeof(T) == 4;
  static constexpr int fraction_bits = std::numeric_limits<T>::digits - 1;
  static constexpr int bias = std::numeric_limits<T>::max_exponent - 1;
  // Adding this rounds a number to an integer, which is then in the lowest bits of the sum.
  static constexpr T rounder = T(1.5) * T(Index(1) << fraction_bits);
  // log 2 in two parts, the first so short that its product with an exponent is exact.
  static constexpr double log2_high = single ? 0x1.62ep-1 : 0x1.62e42feep-1;
  static constexpr double log2_low = single ? 3.194618494530941723e-5 : 1.908214929270587816e-10;
};

// The sum of c(j) x^(j - First) over j = First, ..., Last. Even and odd terms are summed apart,
// which halves the chain of dependent products.
template <int First, int Last, class T, class Coefficient>
ALWAYS_INLINE Pack<T> series(Pack<T> x, Coefficient c) {
  const Pack<T> xx = x * x;
  Pack<T> sums[2] = {c(Last), c(Last - 1)};
#pragma GCC unroll 16
  for (int j = Last - 2; j >= First; --j) sums[(Last - j) % 2] = sums[(Last - j) % 2] * xx + c(j);
  return sums[(Last - First) % 2] + x * sums[(Last - First + 1) % 2];
}

constexpr double kFactorials[] = {1,    1,     2,      6,       24,       120,       720,
                                  5040, 40320, 362880, 3628800, 39916800, 479001600, 6227020800};

}  // namespace detail

// exp(x) = 2^k exp(r) with |r| <= log(2) / 2, and exp(r) by its Taylor series.
// A result under twice the least normal number is 0, since subnormal arithmetic is very slow.
template <class T>
ALWAYS_INLINE Pack<T> exp(Pack<T> x) {
  using F = detail::Format<T>;
  constexpr double log2 = F::log2_high + F::log2_low, lowest = (2 - F::bias) * log2;
  const Pack<T> bounded = clamp(x, lowest, (F::bias + 1.25) * log2);
  const Pack<T> rounded = bounded * (1 / log2) + F::rounder, k = rounded - F::rounder;
  const Pack<T> r = bounded - k * F::log2_high - k * F::log2_low;
  const auto coefficient = [](int j) { return 2 / detail::kFactorials[j]; };
  const Pack<T> twice = 2 + r * detail::series<1, (F::single ? 7 : 13)>(r, coefficient);
  const auto half_power = Pack<T>::from_bits((rounded.bits() + (F::bias - 1)) << F::fraction_bits);
  return select(x < lowest, 0, twice * half_power);
}

// log(x) = k log(2) + 2 atanh(s), where x = 2^k m, m is within a factor sqrt(2) of 1, and
// s = (m - 1) / (m + 1).
template <class T>
ALWAYS_INLINE Pack<T> log(Pack<T> x) {
  using F = detail::Format<T>;
  const Mask<T> subnormal = x < std::numeric_limits<T>::min();
  const auto bits = select(subnormal, x * 0x1p54, x).bits();
  const auto one = Pack<T>(1).bits();
  const auto exponent = (bits + (one - Pack<T>(0.70710678118654752).bits())) >> F::fraction_bits;
  const Pack<T> m = Pack<T>::from_bits(bits + one - (exponent << F::fraction_bits));
  const Pack<T> k = Pack<T>::from_bits(exponent + Pack<T>(F::rounder).bits()) -
                    select(subnormal, F::rounder + F::bias + 54, F::rounder + F::bias);
  const Pack<T> s = (m - 1) / (m + 1), ss = s * s;
  const auto coefficient = [](int j) { return 2.0 / (2 * j + 1); };
  const Pack<T> tail = s * ss * detail::series<1, (F::single ? 4 : 9)>(ss, coefficient);
  const Pack<T> result = k * F::log2_high + (2 * s + (tail + k * F::log2_low));
  const Pack<T> special = select(x == 0, -kInfinity<T>, select(x < 0, kNaN<T>, x));
  return select((x > 0) & (x < kInfinity<T>), result, special);
}

// log(u) for u = 1 + x, plus what rounding u has lost, to first order.
template <class T>
ALWAYS_INLINE Pack<T> log1p(Pack<T> x) {
  const Pack<T> u = 1 + x;
  return log(u) + select((u > 0) & (u < kInfinity<T>), (x - (u - 1)) / u, 0);
}

template <class T>
ALWAYS_INLINE Pack<T> sigmoid(Pack<T> x) {
  return 1 / (1 + exp(-x));
}

}  // namespace robust
