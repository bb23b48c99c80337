// The twin of `_ops/ties.py`.
#include "kernel.h"

namespace robust {
namespace {

constexpr double kMadToSd = 1.4826;

// The distinct values of the rows that have weight, in increasing order, and each row's position
// among them, or -1.
template <class T>
struct Distinct {
  Vector<T> values, masses;
  Vector<Index> position;

  Distinct(Span<T> y, Span<T> weights) : values(y.size), masses(y.size), position(y.size) {
    Index count = 0;
    for (const Index i : argsort(y)) {
      position[i] = -1;
      if (!(weights[i] > 0)) continue;
      count += count == 0 || y[i] != values[count - 1];
      values[count - 1] = y[i];
      masses[count - 1] += weights[i];
      position[i] = count - 1;
    }
    values.size = masses.size = count;
  }

  // The distances from value j to its neighbours, which are infinite where it has none.
  T down(Index j) const { return j > 0 ? values[j] - values[j - 1] : kInfinity<T>; }
  T up(Index j) const { return j + 1 < values.size ? values[j + 1] - values[j] : kInfinity<T>; }
  T gap(Index j) const { return values.size > 1 ? std::min(down(j), up(j)) : 0; }

  bool stands_out(Index j, T excess) const {
    const T below = j > 0 ? masses[j - 1] * std::min(gap(j - 1), gap(j)) / down(j) : 0;
    const T above = j + 1 < values.size ? masses[j + 1] * std::min(gap(j + 1), gap(j)) / up(j) : 0;
    return masses[j] > excess * std::max(below, above);
  }
};

// Writes the atoms, and returns the masses of the other values.
template <class T>
Vector<T> find_atoms(const Distinct<T>& distinct, const Settings& limits, Out<T, 1> atoms) {
  const T excess = T(limits["excess"]);
  const T least = T(std::max(limits["least_share"] * sum(distinct.masses), limits["least_rows"]));
  Vector<T> others = copy_of(distinct.masses);
  for (Index slot = 0; slot < atoms.size(); ++slot) {
    Index heaviest = -1;
    for (Index j = 0; j < others.size; ++j) {
      if (others[j] < least || others[j] == 0 || !distinct.stands_out(j, excess)) continue;
      if (heaviest < 0 || others[j] > others[heaviest]) heaviest = j;
    }
    atoms(slot) = heaviest < 0 ? kNaN<T> : distinct.values[heaviest];
    if (heaviest >= 0) others[heaviest] = 0;
  }
  return others;
}

template <class T>
void ties(In<T, 1> targets, In<T, 1> row_weights, Index, const Settings& limits, Out<T, 1> atoms,
          Out<T, 1> of_others, Out<T> centre, Out<T> spread, Out<T, 1> width, Out<T, 1> density) {
  const Distinct<T> distinct(load(targets), load(row_weights));
  const Span<T> values = distinct.values;
  const Index m = values.size;
  const Vector<T> others = find_atoms(distinct, limits, atoms);

  const T total = sum(others), median = total > 0 ? quantile<T>(values, others, 0.5) : 0;
  const auto sizes = vector_of<T>(m, [&](Index j) { return abs(values.pack(j) - median); });
  const auto apart =
      vector_of<T>(m, [&](Index j) { return select(sizes.pack(j) > 0, others.pack(j), 0); });
  const T reach = sum(apart) > 0 ? T(kMadToSd) * quantile<T>(sizes, apart, 0.5) : 1;
  centre() = median;
  spread() = reach;

  // Both ends of the kernel's box move up with the value, so each passes over the values once.
  const T bandwidth = 1 / (2 * std::pow(std::max(total, T(1)), T(0.2)));
  const Vector<T> widths(m), densities(m);
  const T copies = T(limits["least_rows"]);
  double inside = 0;
  for (Index j = 0, first = 0, last = 0; j < m; ++j) {
    const T half = (reach + sizes[j]) * bandwidth;
    while (last < m && values[last] <= values[j] + half) inside += others[last++];
    while (first < last && values[first] < values[j] - half) inside -= others[first++];
    if (distinct.masses[j] > T(1.5)) {
      widths[j] = std::min((distinct.down(j) + distinct.up(j)) / 2, T(1.5) * distinct.gap(j));
    }
    const T around = T(inside) - std::min(others[j], copies);
    densities[j] = around > 0 ? around / total / std::max(2 * half, widths[j]) : 0;
  }
  for (Index i = 0; i < width.size(); ++i) {
    const Index j = distinct.position[i];
    if (j < 0) continue;
    of_others(i) = others[j] > 0 ? row_weights(i) : 0;
    width(i) = widths[j];
    density(i) = densities[j];
  }
}
KERNEL(
    ties,
    "y[n] weights[n] count limits -> atoms[count] others[n] centre[] spread[] width[n] density[n]");

template <class T>
void ties_at(In<T, 1> targets, In<T, 1> y, In<T, 1> weights, In<T, 1> known_width,
             In<T, 1> known_density, Out<T, 1> width, Out<T, 1> density) {
  const Distinct<T> distinct(load(y), load(weights));
  const Index m = distinct.values.size;
  if (m == 0) return;
  const Vector<Index> row(m);
  for (Index i = 0; i < y.size(); ++i) {
    if (distinct.position[i] >= 0) row[distinct.position[i]] = i;
  }
  const Vector<T> lower_edge(m);
  for (Index j = 1; j < m; ++j) lower_edge[j] = (distinct.values[j - 1] + distinct.values[j]) / 2;
  for (Index i = 0; i < targets.size(); ++i) {
    const T target = targets(i);
    Index j = 0;  // by a binary search without branches
    for (Index left = m; left > 1; left -= left / 2)
      j += left / 2 * (lower_edge[j + left / 2] < target);
    width(i) = distinct.values[j] == target ? known_width(row[j]) : 0;
    density(i) = known_density(row[j]);
  }
}
KERNEL(ties_at, "targets[m] y[n] weights[n] width[n] density[n] -> width_at[m] density_at[m]");

}  // namespace
}  // namespace robust
