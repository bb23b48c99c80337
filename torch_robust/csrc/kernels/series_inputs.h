// As `_ops/series/inputs.py`: a standardised series, and the search's numbers.
#pragma once

#include <stdexcept>

#include "kernel.h"

namespace robust::series {

struct Options {
  const Settings& given;
#define REAL(name) const double name = given[#name]
#define WHOLE(name) const Index name = Index(std::clamp(given[#name], 0.0, 1e6))
  WHOLE(lags);
  WHOLE(rows_per_lag);
  WHOLE(median_reach);
  REAL(gross);
  REAL(winsor);
  REAL(winsorised_mean);
  REAL(wide_range);
  REAL(close_range);
  WHOLE(reach);
  REAL(shrinkage);
  REAL(notable);
  REAL(notable_chance);
  REAL(divisor_share);
  REAL(season_margin);
  WHOLE(fewest_cycles);
  WHOLE(longest_period);
  REAL(seasonal_range);
  WHOLE(near);
  REAL(clear);
  REAL(margin);
  WHOLE(shortest_shift);
  REAL(shift_share);
  WHOLE(longest_run);
  REAL(run_price);
  WHOLE(longest_ragged);
  REAL(tolerance);
  REAL(settled);
  WHOLE(open_rounds);
  WHOLE(most_rounds);
  WHOLE(most_steps);
#undef REAL
#undef WHOLE
};

template <class T>
struct Series {
  const Vector<T> values, seen, untied;
  const T floor, cut;
  const Index n = values.size;

  Series(In<T, 1> x, In<bool, 1> is_seen, In<bool, 1> is_untied, In<T> least, In<T> cutoff)
      : values(load(x)),
        seen(load_as<T>(is_seen)),
        untied(load_as<T>(is_untied)),
        floor(least()),
        cut(square(cutoff())) {}
};

// A copy whose packs may begin anywhere up to `reach` before or after its entries. It is 0 there.
template <class T>
class Extended {
 public:
  Extended(Span<T> values, Index reach)
      : margin_(padded<T>(reach)), storage_(values.size + 2 * margin_) {
    copy(values, Span<T>{storage_.data + margin_, values.size});
  }
  T& operator[](Index t) const { return storage_[margin_ + t]; }
  Pack<T> pack(Index t) const { return Pack<T>::load(storage_.data + margin_ + t); }

 private:
  Index margin_;
  Vector<T> storage_;
};

template <class T>
Vector<T> full(Index n, T value) {
  return vector_of<T>(n, [=](Index) { return Pack<T>(value); });
}

template <class T>
ALWAYS_INLINE Pack<T> positive(Pack<T> values) {
  return max(values, robust::positive(T(0)));
}
using robust::positive;

// Calls body(t) for each t under n where holds(i), for the pack at i, is true.
template <class T, class Condition, class Body>
ALWAYS_INLINE void for_each_where(Index n, Condition holds, Body body) {
  for_packs<T>(n, [&](Index i, Mask<T> real) {
    for (unsigned bits = (holds(i) & real).bits(); bits; bits &= bits - 1) {
      body(i + __builtin_ctz(bits));
    }
  });
}

// The largest of the non-negative values from `first` to `last`, as far as they exist.
template <class T>
T largest_between(Span<T> values, Index first, Index last) {
  T result = 0;
  for (Index t = std::max<Index>(first, 0); t <= std::min(last, values.size - 1); ++t) {
    result = std::max(result, values[t]);
  }
  return result;
}

}  // namespace robust::series
