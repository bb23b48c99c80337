// The twin of `_ops/observations.py`.
#include <stdexcept>

#include "mixture.h"

namespace robust {
namespace {

using namespace mixture;

constexpr Index kRamps = 4;

// Sets each entry of `to` from a formula for its packs, which are in the rows' own precision.
template <class T, class Formula>
ALWAYS_INLINE void write(Out<float, 1> to, Formula formula) {
  copy(vector_of<T>(to.size(), formula), to);
}

template <class T>
void observe(In<T, 2> x, In<T, 1> targets, In<T, 1> predictions, In<T, 1> variances,
             In<T, 1> weights, In<T, 1> widths, In<T, 1> densities, In<T, 1> exposures,
             In<T, 1> lattice, In<Index, 1> columns, In<T, 1> medians, In<T, 1> spreads,
             In<T, 1> knots, In<T> noise, In<T> grain, In<T> centre, In<T> y_spread,
             In<T> mean_outside, In<T> zero, const Settings& settings, Index q, Index u,
             Out<float, 2> readings, Out<float, 2> of_mode, Out<float, 2> of_scale) {
  using P = Pack<T>;
  const Index n = targets.size(), linear = Index(settings["linear"]),
              bent = Index(settings["bent"]);
  const Index used = std::max(linear, bent), first_column = 1 + kRamps + bool(exposures);
  if (std::min(linear, bent) < 0 || used > columns.size() || q != 1 + linear + kRamps + bent ||
      u != first_column + bent) {
    throw std::invalid_argument("the designs do not suit the numbers of columns");
  }
  const T sd = noise(), spread = y_spread(), huge = T(settings["huge"]), clip = T(settings["clip"]);
  const T widest = square(T(settings["widest"]) * spread), strays = T(settings["strays"]);
  const T far_from = T(settings["far_from"]), least = 1 / (huge * huge * huge);
  const Vector<T> y = load(targets), index = load(predictions), variance = load(variances);
  const Vector<T> width = load(widths), density = load(densities);
  const Vector<T> exposure = exposures ? load(exposures) : Vector<T>();

  const auto unit =
      vector_of<T>(n, [&](Index i) { return exposures ? sd / sqrt(exposure.pack(i)) : P(sd); });
  const auto step = vector_of<T>(n, [&](Index i) {
    return 1 / sqrt(square(unit.pack(i)) + min(variance.pack(i) * square(sd), widest));
  });
  const auto t = vector_of<T>(n, [&](Index i) { return (y.pack(i) - centre()) / spread; });
  const auto cauchy = vector_of<T>(
      n, [&](Index i) { return unit.pack(i) / (M_PI * spread * (1 + square(t.pack(i)))); });
  const auto read = [&](PerRow which, auto formula) {
    write<T>(readings[which], [&](Index i) { return clamp(formula(i), -huge, huge); });
  };
  read(kResidual, [&](Index i) { return (y.pack(i) - index.pack(i)) * step.pack(i); });
  read(kRounding,
       [&](Index i) { return (square(width.pack(i)) / 12 + grain()) * square(step.pack(i)); });
  read(kStray, [&](Index i) { return max(strays * cauchy.pack(i), least); });
  read(kFar, [&](Index i) {
    const P outside = clamp(abs(t.pack(i)) / far_from - 1, 0, 1);
    return outside * (cauchy.pack(i) + unit.pack(i) * density.pack(i) / mean_outside()) / 2;
  });
  read(kMarginal,
       [&](Index i) { return 0.9 * unit.pack(i) * density.pack(i) + 0.1 * cauchy.pack(i); });
  read(kStep, [&](Index i) { return sd * step.pack(i); });
  copy(load(weights), readings[kWeight]);
  if (lattice) {
    copy(load(lattice), readings[kLevel]);
  } else {
    read(kLevel, [&](Index i) { return (y.pack(i) - zero()) * step.pack(i); });
  }

  const auto for_mode = [&](Index j, auto formula) {
    write<T>(of_mode[j], [&](Index i) { return formula(i) * (sd * step.pack(i)); });
  };
  for_mode(0, [](Index) { return P(1); });
  write<T>(of_scale[0], [](Index) { return P(1); });
  for (Index j = 0; j < kRamps; ++j) {
    const T low = knots(j), shortest = std::sqrt(std::numeric_limits<T>::min());
    const T slope = 1 / std::max(knots(j + 1) - low, shortest), start = j < kRamps / 2 ? -2 : 0;
    const auto ramp = [&](Index i) {
      return start + 2 * clamp((index.pack(i) - low) * slope, 0, 1);
    };
    for_mode(1 + linear + j, ramp);
    write<T>(of_scale[1 + j], ramp);
  }
  if (exposures) write<T>(of_scale[1 + kRamps], [&](Index i) { return log(exposure.pack(i)); });
  for (Index j = 0; j < used; ++j) {
    const Index at = columns(j);
    if (at < 0 || at >= x.size(1)) throw std::invalid_argument("a column is out of range");
    const Vector<T> values = load(In<T, 1>{x.data + at * x.strides[1], x.shape, x.strides});
    const T median = medians(at), over_spread = 1 / spreads(at);
    const auto scaled = [&](Index i) { return (values.pack(i) - median) * over_spread; };
    const auto clipped = [&](Index i) { return clamp(scaled(i), -clip, clip); };
    if (j < linear)
      for_mode(1 + j, [&](Index i) { return select(variance.pack(i) > 0, 0, scaled(i)); });
    if (j >= bent) continue;
    for_mode(q - bent + j, [&](Index i) { return 3 * (sqrt(9 + square(clipped(i))) - 3); });
    write<T>(of_scale[first_column + j], [&](Index i) { return clipped(i); });
  }
}
KERNEL(observe,
       "x[n,d] y[n] index[n] variance[n] weights[n] width[n] density[n] exposure[n]? lattice[n]? "
       "columns[c] medians[d] spreads[d] knots[5] sd[] grain[] centre[] spread[] "
       "outside[] zero[] settings q u -> readings[8,n] of_mode[q,n] of_scale[u,n]");

}  // namespace
}  // namespace robust
