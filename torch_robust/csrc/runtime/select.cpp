// Quickselect and quicksort whose partitions compare and compress whole packs, with no branch on
// a value. Both work in double, so that sums of float weights are as good as exact.
#include "select.h"

namespace robust {
namespace {

using P = Pack<double>;
constexpr Index kWidth = kLanes<double>;
constexpr Index kFew = std::max<Index>(8, 2 * kWidth);  // up to here, all pairs are compared
constexpr double kJustUnder = 1 - 4 * kEpsilon<double>;

// Values, each with a weight or a position. A pack may be read from any of them.
struct Items {
  double* values;
  double* tags;
  Index size;

  Items part(Index first, Index count) const { return {values + first, tags + first, count}; }
};

// Copies the items that pass `test` to `to`, which may be where they are. Returns their number.
template <class Test>
ALWAYS_INLINE Index filter(Items from, Items to, Test test) {
  Index size = 0;
  for_packs<double>(from.size, [&](Index i, Mask<double> real) {
    const P values = P::load(from.values + i), tags = P::load(from.tags + i);
    const Mask<double> passed = real & test(values);
    compress(passed, values, to.values + size);
    compress(passed, tags, to.tags + size);
    size += count(passed);
  });
  return size;
}

// Of eight values from all over the items, the one at `level` of their order; infinity for NaN.
double choose_pivot(Items items, double level) {
  constexpr Index kSample = 8;
  // Uneven places, so that periodic data cannot show the same phase at each. They are in 256ths.
  constexpr Index kPlaces[kSample] = {11, 47, 73, 113, 139, 181, 211, 241};
  double sample[kSample];
  for (Index a = 0; a < kSample; ++a) sample[a] = items.values[items.size * kPlaces[a] / 256];
  P pivot = kInfinity<double>;
  for (Index i = 0; i < kSample; i += kWidth) {
    P::Raw candidates = {};
    for (Index a = 0; a < kWidth; ++a) candidates[a] = sample[i + a];
    P ranks[2];
    for (Index a = 0; a < kSample; ++a) ranks[a % 2] += select(P(candidates) >= sample[a], 1, 0);
    const P wanted = min(max(P(1), level * (kSample + 1) - 0.5), kSample);
    pivot = min(pivot, select(ranks[0] + ranks[1] >= wanted, candidates, kInfinity<double>));
  }
  return smallest(pivot);
}

double select_among_few(Items items, double mass) {
  constexpr Index kPacks = kFew / kWidth;
  P values[kPacks], weights[kPacks], up_to[kPacks];
  for (Index a = 0; a < kPacks; ++a) {
    if (a * kWidth >= items.size) break;
    values[a] = P::load(items.values + a * kWidth);
    weights[a] = select(P::first(items.size - a * kWidth), P::load(items.tags + a * kWidth), 0);
  }
  for (Index j = 0; j < items.size; ++j) {
    for (Index a = 0; a < kPacks; ++a) {
      up_to[a] += select(values[a] >= items.values[j], items.tags[j], 0);
    }
  }
  P least = kInfinity<double>, most = -kInfinity<double>;
  bool reached = false, missing = false;
  for (Index a = 0; a < kPacks; ++a) {
    const Mask<double> present = weights[a] > 0, enough = present & (up_to[a] >= mass);
    least = min(least, select(enough, values[a], kInfinity<double>));
    most = max(most, select(present, values[a], -kInfinity<double>));
    reached |= any(enough);
    missing |= any(present & (values[a] != values[a]));
  }
  return reached ? smallest(least) : missing ? kNaN<double> : largest(most);
}

double quickselect(Items items, double mass, double total) {
  if (!(mass > 0 && total > 0)) {
    double least = kNaN<double>;
    for (Index i = 0; i < items.size; ++i) least = std::fmin(least, items.values[i]);
    return least;
  }
  const Matrix<double> scratch(items.size + kWidth, 2, kUncleared);
  Items rest{scratch[0].data, scratch[1].data, 0};
  while (items.size > kFew) {
    // A pivot a little nearer the middle than the answer leaves it in the smaller part.
    const double pivot = choose_pivot(items, 0.15 + 0.7 * mass / total);
    P under, tied, over;
    for_packs<double>(items.size, [&](Index i, Mask<double> real) {
      const P values = P::load(items.values + i), weights = P::load(items.tags + i);
      under += select(real & (values < pivot), weights, 0);
      tied += select(real & (values == pivot), weights, 0);
      over += select(real & !(values <= pivot), weights, 0);
    });
    const double below = sum(under), at = sum(tied), above = sum(over);
    if (below >= mass || at + above == 0) {
      rest.size = filter(items, rest, [=](P values) { return values < pivot; });
      total = below;
    } else if (below + at >= mass || above == 0) {
      return pivot;
    } else if (pivot == kInfinity<double>) {
      return kNaN<double>;
    } else {
      rest.size = filter(items, rest, [=](P values) { return !(values <= pivot); });
      mass -= below + at;
      total = above;
    }
    items = rest;
  }
  return select_among_few(items, mass);
}

// `target` gives the mass from the whole weight.
template <class T, class Target>
T select_by(Span<T> values, Span<T> weights, Target target) {
  if constexpr (std::is_same_v<T, double>) {
    const double total = sum(weights);
    return quickselect({values.data, weights.data, values.size}, target(total) * kJustUnder, total);
  } else {
    return T(select_by<double>(converted<double>(values), converted<double>(weights), target));
  }
}

// Writes the tags in the order of their values, which are not NaN. Overwrites the items.
void quicksort(Items items, Index* order) {
  while (items.size > 2 * kFew) {
    const double pivot = choose_pivot(items, 0.5);
    const Matrix<double> scratch(items.size + kWidth, 2, kUncleared);
    Items under{scratch[0].data, scratch[1].data, 0};
    under.size = filter(items, under, [=](P values) { return values < pivot; });
    const Items tied = under.part(under.size, 0);
    const Index ties = filter(items, tied, [=](P values) { return values == pivot; });
    std::copy_n(tied.tags, ties, order + under.size);
    items.size = filter(items, items, [=](P values) { return values > pivot; });
    quicksort(under, order);
    order += under.size + ties;
  }
  for (Index i = 0; i < items.size; i += kWidth) {
    const P values = P::load(items.values + i), tags = P::load(items.tags + i);
    P ranks;
    for (Index j = 0; j < items.size; ++j) {
      const P other = items.values[j];
      ranks += select((other < values) | ((other == values) & (items.tags[j] < tags)), 1, 0);
    }
    for (Index a = 0; a < std::min(kWidth, items.size - i); ++a) order[Index(ranks[a])] = tags[a];
  }
}

}  // namespace

template <class T>
T kth(Span<T> values, Span<T> weights, double mass) {
  return select_by(values, weights, [=](double) { return mass; });
}

template <class T>
T quantile(Span<T> values, Span<T> weights, double level) {
  return select_by(values, weights, [=](double total) { return level * total; });
}

template <class T>
T keep_smallest(Span<T> values, Span<T> weights, double mass, Span<T> kept) {
  const T limit = kth(values, weights, mass);
  Pack<T> under, tied;
  for (Index i = 0; i < values.size; i += kLanes<T>) {
    under += select(values.pack(i) < limit, weights.pack(i), 0);
    tied += select(values.pack(i) == limit, weights.pack(i), 0);
  }
  const T available = sum(tied);
  const T share = available > 0 ? std::clamp<T>((T(mass) - sum(under)) / available, 0, 1) : 0;
  assign(kept, [=](Index i) {
    const Pack<T> value = values.pack(i);
    return weights.pack(i) * select(value < limit, 1, select(value == limit, share, 0));
  });
  return limit;
}

template <class T>
Vector<Index> argsort(Span<T> values) {
  const Index n = values.size;
  Vector<Index> order(n);
  const Matrix<double> scratch(n + kWidth, 2, kUncleared);
  Items numbers{scratch[0].data, scratch[1].data, 0};
  Index last = n;
  for (Index i = 0; i < n; ++i) {
    if (std::isnan(values[i])) {
      order[--last] = i;
    } else {
      numbers.values[numbers.size] = values[i];
      numbers.tags[numbers.size++] = double(i);
    }
  }
  std::reverse(order.begin() + last, order.end());
  quicksort(numbers, order.data);
  return order;
}

template <class T>
Vector<T> sorted(Span<T> values) {
  const Vector<Index> order = argsort(values);
  Vector<T> result(values.size);
  for (Index i = 0; i < values.size; ++i) result[i] = values[order[i]];
  return result;
}

template float kth(Span<float>, Span<float>, double);
template float quantile(Span<float>, Span<float>, double);
template float keep_smallest(Span<float>, Span<float>, double, Span<float>);
template Vector<Index> argsort(Span<float>);
template Vector<float> sorted(Span<float>);
template double kth(Span<double>, Span<double>, double);
template double quantile(Span<double>, Span<double>, double);
template double keep_smallest(Span<double>, Span<double>, double, Span<double>);
template Vector<Index> argsort(Span<double>);
template Vector<double> sorted(Span<double>);

}  // namespace robust
