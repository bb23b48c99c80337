// The twin of `_ops/screening.py`.
#include <cmath>

#include "kernel.h"

namespace robust {
namespace {

// The rows found at increasing `levels` of the cumulative weight. If there is no weight at all,
// every row counts alike.
template <class T>
Vector<Index> draw(Span<T> weights, In<double, 1> levels) {
  const auto sum_of = [&](double extra) {
    double total = 0;
    for (const T weight : weights) total += weight + extra;
    return total;
  };
  const double given = sum_of(0), extra = given == 0, total = given == 0 ? sum_of(1) : given;
  Vector<Index> rows(levels.size());
  Index i = 0;
  double below = weights[0] + extra;
  for (Index a = 0; a < rows.size; ++a) {
    while (below < levels(a) * total && i + 1 < weights.size) below += weights[++i] + extra;
    rows[a] = i;
  }
  return rows;
}

// Of a few finite values: the least one that has more than half of them at or below it.
template <class T>
T median(Span<T> values) {
  const Index m = values.size;
  Pack<T> least = kInfinity<T>;
  for_packs<T>(m, [&](Index first, Mask<T> real) {
    const Pack<T> candidates = values.pack(first);
    Pack<T> ranks[2];  // in turn, so that an addition need not wait for the one before
    for (Index a = 0; a < m; ++a) {
      const Pack<T> next = ranks[0] + select(Pack<T>(values[a]) <= candidates, Pack<T>(1), 0);
      ranks[0] = ranks[1];
      ranks[1] = next;
    }
    least = select(real & (ranks[0] + ranks[1] > T(m / 2)), min(least, candidates), least);
  });
  return smallest(least);
}

template <class T>
T typical(Span<T> sizes) {
  T least = kInfinity<T>;
  for (const T size : sizes) least = size > 0 ? std::min(least, size) : least;
  return least == kInfinity<T> ? 0 : std::max(median(sizes), least);
}

// Of the values whose rows are not `left_out`, if that is given.
template <class T>
double positional_sum(Span<T> values, const bool* left_out = nullptr) {
  const Vector<double> kept = converted<double>(values);
  for (Index i = 0; left_out && i < kept.size; ++i) kept[i] = left_out[i] ? 0 : kept[i];
  const double step = 1.0 / kept.size;
  return sum_over(kept.size, [&](Index i) {
    const Pack<double> value = kept.pack(i);
    return (1 + (Pack<double>::lanes() + i) * step) * (abs(value) + 0.5 * value);
  });
}

template <class T>
Vector<T> row_lengths(Columns<T> x) {
  return vector_of<T>(x.rows, [&](Index i) {
    Pack<T> squares;
    for (Index j = 0; j < x.columns; ++j) squares += square(x[j].pack(i));
    return sqrt(squares);
  });
}

// Marks the rows with a size that is absurd or not finite. `sizes` may be signed.
template <class T>
void mark_absurd(Span<T> sizes, Span<Index> few, const Settings& rules, bool* unusable) {
  const Vector<T> seen(few.size);
  for (Index a = 0; a < few.size; ++a) {
    seen[a] = std::isfinite(sizes[few[a]]) ? std::abs(sizes[few[a]]) : 0;
  }
  const T usual = typical(seen);
  const T limit =
      std::min<T>((usual > 0 ? usual : T(rules["unknown"])) * T(rules["absurd"]), rules["largest"]);
  for (Index i = 0; i < sizes.size; ++i) unusable[i] |= !(std::abs(sizes[i]) <= limit);
}

template <class T>
bool is_finite(In<T, 1> row, Columns<T> y, Index i) {
  bool finite = true;
  for (Index j = 0; j < row.size(); ++j) finite &= std::isfinite(row(j));
  for (Index c = 0; c < y.columns; ++c) finite &= std::isfinite(y(i, c));
  return finite;
}

template <class T>
void screen_rows(In<T, 2> x, In<T, 2> targets, In<T, 1> row_weights, In<T, 1> known_lengths,
                 In<double, 1> levels, const Settings& rules, bool by_column, Index outer,
                 Index inner, Index sums, Out<bool, 1> unusable, Out<Index, 1> tallies,
                 Out<bool> hopeless, Out<T, 1> weights, Out<T, 2> scaled, Out<T, 1> y_centre,
                 Out<T, 1> y_scale, Out<T, 1> centre, Out<T, 2> seen, Out<double, 1> checksum,
                 Out<T, 2> design) {
  const Index n = x.size(0), d = x.size(1), k = targets.size(0), m = levels.size();
  const bool centred = rules["centred"], copied = !known_lengths;
  const Index p = d + centred;
  if (n == 0 || m == 0 || sums != 2 + k + d ||
      (copied && (outer != (by_column ? p : n) || inner != (by_column ? n : p)))) {
    throw std::invalid_argument("there are no rows, or an output has the wrong size");
  }
  const Matrix<T> y = load(targets), columns = copied ? load_design(x) : Matrix<T>();
  const Vector<T> lengths = copied ? row_lengths(columns) : load(known_lengths);
  const Vector<T> given = load(row_weights);

  const auto weight_if_finite = [&](Index i) {
    Pack<T> zero = lengths.pack(i) * 0;
    for (Index c = 0; c < k; ++c) zero += y[c].pack(i) * 0;
    return select(zero == 0, given.pack(i), 0);
  };
  Vector<Index> few = draw<T>(vector_of<T>(n, weight_if_finite), levels);
  mark_absurd<T>(lengths, few, rules, unusable.data);
  for (Index c = 0; c < k; ++c) {
    mark_absurd(y[c], few, rules, unusable.data);
    if (!rules["counts"]) continue;
    for (Index i = 0; i < n; ++i) unusable.data[i] |= y(i, c) < 0;
  }
  checksum(0) = positional_sum<T>(lengths, unusable.data);
  checksum(1) = positional_sum<T>(given, unusable.data);
  for (Index c = 0; c < k; ++c) checksum(2 + c) = positional_sum(y[c], unusable.data);

  Index usable = 0, non_finite = 0;
  std::vector<Index> blank;
  for (Index i = 0; i < n; ++i) {
    if (unusable.data[i]) {
      non_finite += given[i] > 0 && !is_finite(x[i], y, i);
      given[i] = 0;
      blank.push_back(i);
    }
    usable += given[i] > 0;
  }
  hopeless() = usable < rules["needed"];
  if (hopeless()) {
    std::fill_n(given.data, n, T(1));
    blank.resize(n);
    for (Index i = 0; i < n; ++i) blank[i] = i;
  }
  tallies(0) = usable;
  tallies(1) = non_finite;
  tallies(2) = blank.size();
  copy(given, weights);

  if (!blank.empty()) few = draw<T>(given, levels);
  const Vector<T> values(m);
  const auto gather = [&](auto value_of) {
    for (Index a = 0; a < m; ++a) values[a] = hopeless() || unusable(few[a]) ? 0 : value_of(few[a]);
  };
  for (Index c = 0; c < k; ++c) {
    y_scale(c) = 1;
    if (rules["scaled"]) {
      gather([&](Index i) { return y(i, c); });
      const T middle = y_centre(c) = centred ? median<T>(values) : 0;
      assign(values, [&](Index a) { return abs(values.pack(a) - middle); });
      const T spread = typical<T>(values);
      const T scale = y_scale(c) = spread > 0 ? spread : middle != 0 ? std::abs(middle) : 1;
      assign(y[c], [&](Index i) { return (y[c].pack(i) - middle) / scale; });
    }
    for (const Index i : blank) y(i, c) = 0;
  }
  copy(y, scaled);

  for (Index j = 0; j < d; ++j) {
    gather([&](Index i) { return x(i, j); });
    for (Index a = 0; a < m; ++a) seen(a, j) = values[a];
    checksum(2 + k + j) = positional_sum<T>(values);
    centre(j) = centred ? median<T>(values) : 0;
  }
  if (!copied) return;
  if (by_column) {
    for (Index j = 0; j < d; ++j) {
      assign(columns[j], [&](Index i) { return columns[j].pack(i) - centre(j); });
      for (const Index i : blank) columns(i, j) = 0;
      copy(columns[j], design[j]);
    }
    if (centred) std::fill_n(design[d].data, n, T(1));
    return;
  }
  for (Index i = 0; i < n; ++i) {
    T* const row = design[i].data;
    for (Index j = 0; j < d; ++j) row[j] = x(i, j) - centre.data[j];
    if (centred) row[d] = 1;
  }
  for (const Index i : blank) std::fill_n(design[i].data, d, T(0));
}
KERNEL(screen_rows,
       "x[n,d] y[k,n] given[n] lengths[n]? levels[m] rules by_column outer inner sums"
       " -> unusable[n] tallies[3] hopeless[] weights[n] scaled[k,n] y_centre[k] y_scale[k]"
       " centre[d] seen[m,d] checksum[sums] design[outer,inner]");

}  // namespace
}  // namespace robust
