// The twin of `_ops/columns.py`.
#include "kernel.h"

namespace robust {
namespace {

constexpr Index kAtOnce = 32;  // columns, so that a wide design needs little memory

template <class T>
Matrix<T> load_columns(In<T, 2> x, Index first) {
  const Index shape[] = {x.size(0), std::min(kAtOnce, x.size(1) - first)};
  return load_design(In<T, 2>{x.data + first * x.strides[1], shape, x.strides});
}

// The median, and the median distance from it of the rows that are not at it.
template <class T>
std::pair<T, T> median_and_deviation(Span<T> values, Span<T> weights) {
  const Index n = values.size;
  const T centre = quantile(values, weights, 0.5);
  const auto distances = vector_of<T>(n, [=](Index i) { return abs(values.pack(i) - centre); });
  const auto apart =
      vector_of<T>(n, [&](Index i) { return select(distances.pack(i) > 0, weights.pack(i), 0); });
  return {centre, quantile(distances, apart, 0.5)};
}

// Medians come from the `few` rows if they are given, and otherwise from all.
template <class T>
void describe_columns(In<T, 2> x, In<T, 1> row_weights, In<T, 2> few, In<T, 1> few_row_weights,
                      const Settings& settings, Out<T, 1> centres, Out<T, 1> spreads,
                      Out<bool, 1> dummy, Out<bool, 1> discrete, Out<T, 1> distances,
                      Out<bool, 1> near, Out<T> usual) {
  using P = Pack<T>;
  const Index n = x.size(0), d = x.size(1);
  const Vector<T> weights = load(row_weights), few_weights = load(few_row_weights);
  const Vector<T> sums(n), peaks(n);  // of each row's squared distances, in spreads
  const T to_sd = settings["mad_to_sd"], off_level = settings["off_level"], total = sum(weights);
  const T many_ties = std::max<T>(T(settings["tied_share"]) * total, settings["tied_rows"]);
  for (Index first = 0; first < d; first += kAtOnce) {
    const Matrix<T> block = load_columns(x, first),
                    seen = few ? load_columns(few, first) : Matrix<T>();
    for (Index a = 0; a < block.columns; ++a) {
      const Span<T> column = block[a];
      const auto [centre, deviation] =
          median_and_deviation<T>(few ? seen[a] : column, few ? few_weights : weights);
      assign(column, [=, centre = centre](Index i) { return abs(column.pack(i) - centre); });
      T spread = to_sd * deviation;
      if (!(spread > 0)) {  // a rare column may be constant in the few rows
        P reach;
        for (Index i = 0; i < n; i += kLanes<T>)
          reach = max(reach, select(weights.pack(i) > 0, column.pack(i), 0));
        spread = largest(reach) > 0 ? to_sd * largest(reach) : 1;
      }
      P apart_mass, third_mass;
      for (Index i = 0; i < n; i += kLanes<T>) {
        const P squares = square(column.pack(i) / spread), apart = select(column.pack(i) > 0, 1, 0);
        apart_mass += apart * weights.pack(i);
        third_mass += select(abs(apart - square(to_sd) * squares) > off_level, weights.pack(i), 0);
        sums.store(i, sums.pack(i) + squares);
        peaks.store(i, max(peaks.pack(i), squares));
      }
      centres(first + a) = centre;
      spreads(first + a) = spread;
      dummy(first + a) = sum(third_mass) == 0;
      discrete(first + a) = total - sum(apart_mass) > many_ties;
    }
  }
  assign(sums, [&](Index i) { return sqrt(sums.pack(i) / d); });
  copy(sums, distances);
  usual() = std::max<T>(quantile(sums, weights, settings["usual_share"]), 1);
  const T limit = square(T(settings["far"]) * usual());
  for (Index i = 0; i < n; ++i) near.data[i] = peaks[i] < limit && !std::isnan(sums[i]);
}
KERNEL(describe_columns,
       "x[n,d] weights[n] few[m,d]? few_weights[m] settings"
       " -> centre[d] spread[d] dummy[d] discrete[d] distance[n] near[n] usual[]");

}  // namespace
}  // namespace robust
