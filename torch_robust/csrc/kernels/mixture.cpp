// The twins of `_ops/mixture_ascent.py`, and of `posterior` in `_ops/mixture.py`.
#include "mixture.h"

#include <stdexcept>

namespace robust {
namespace {

using namespace mixture;

template <class T>
Observations<T> observations_of(In<T, 2> per_row, In<T, 2> centre_design, In<T, 2> scale_design,
                                In<T, 1> ridge, In<T, 1> stiffness, T unpenalised, T total,
                                Index parameters) {
  if (stiffness.size() == 0 || parameters != ridge.size() + stiffness.size() + kShared) {
    throw std::invalid_argument("the parameters of a mixture do not suit its designs");
  }
  return {load(per_row), load(centre_design), load(scale_design),
          load(ridge),   load(stiffness),     unpenalised,
          total};
}

// As `_Ascent`.
template <class T>
struct Ascent {
  Index kind;
  Vector<T> trial, best, step;
  Preconditioner<T> of_mode;
  double handicap, objective = -kInfinity<double>, length = 1;
  double gain = kInfinity<double>, earlier_gain = kInfinity<double>;
  bool done = false;

  Ascent(Index of_kind, In<T, 1> start, double margin)
      : kind(of_kind),
        trial(load(start)),
        best(load(start)),
        step(start.size()),
        handicap(kind == kNone ? 0 : margin) {}

  double merit() const { return objective - handicap; }
  double pace() const { return std::max(gain, earlier_gain); }

  void advance(const Observations<T>& rows, const Cholesky<T>& scale_factor, const Priors& priors,
               Index round, double momentum) {
    const Mixture<T> mixture(rows, kind, trial, priors);
    const Statistics<T> statistics = statistics_of(mixture);
    const double value = objective_of(mixture, statistics, priors);
    const bool up = value >= objective;
    const T push = up && length == 1 && round > 1 ? T(momentum) : 0;
    if (round % 3 == 0) of_mode = preconditioner_of(mixture, statistics);
    if (up) {
      step_from(mixture, statistics, of_mode, scale_factor, priors, trial, step);
      earlier_gain = std::exchange(gain, value - objective);
      objective = value;
      std::swap(best, trial);  // the trial now holds the best point before this one
    }
    length = std::min(up ? 2 * length : length / 2, 1.0);
    assign(trial, [&](Index j) {
      const Pack<T> plain = best.pack(j) + length * step.pack(j);
      return push == 0 ? plain : plain + push * (best.pack(j) - trial.pack(j));
    });
  }
};

template <class T>
void fit_mixtures(In<T, 2> per_row, In<T, 2> centre_design, In<T, 2> scale_design, In<T, 1> ridge,
                  In<T, 1> stiffness, In<T> unpenalised, In<T> total, In<Index, 1> kinds,
                  In<T, 2> start, const Settings& settings, Out<T, 2> parameters,
                  Out<T, 1> objective, Out<bool> converged, Out<Index> rounds) {
  const auto rows = observations_of(per_row, centre_design, scale_design, ridge, stiffness,
                                    unpenalised(), total(), start.size(1));
  const Priors priors(settings);
  const double momentum = settings["momentum"], patience = settings["patience"];
  const double enough = settings["tolerance"] * rows.total, most_rounds = settings["max_rounds"];
  const T least_eta = T(settings["least_eta"]), most_eta = T(settings["most_eta"]);
  const auto information =
      vector_of<T>(rows.n(), [&](Index i) { return 1.5 * rows.per_row[kWeight].pack(i); });
  const Cholesky<T> scale_factor = factor_of(rows.scale_design, information, rows.stiffness);

  std::vector<Ascent<T>> ascents;
  for (Index l = 0; l < kinds.size(); ++l) {
    ascents.emplace_back(kinds(l), start[l], std::log(rows.total));
  }
  for (; rounds() < most_rounds && !converged(); ++rounds()) {
    check_interrupt();
    double leader = -kInfinity<double>;
    for (Ascent<T>& ascent : ascents) {
      if (!ascent.done) ascent.advance(rows, scale_factor, priors, rounds(), momentum);
      T& eta = ascent.trial[rows.q() + rows.u() + kEta];
      eta = std::min(std::max(eta, least_eta), most_eta);
      leader = std::max(leader, ascent.merit());
    }
    converged() = true;
    for (Ascent<T>& ascent : ascents) {
      const bool settled = ascent.pace() < enough || ascent.length < 0.01;
      ascent.done |= settled || ascent.merit() + patience * ascent.pace() < leader;
      converged() &= ascent.done;
    }
  }
  for (Index l = 0; l < kinds.size(); ++l) {
    copy(ascents[l].best, parameters[l]);
    objective(l) = T(ascents[l].objective);
  }
}
KERNEL(fit_mixtures,
       "per_row[8,n] centre_design[q,n] scale_design[u,n] ridge[q] stiffness[u] unpenalised[] "
       "total[] kinds[l] start[l,p] settings -> parameters[l,p] objective[l] converged[] rounds[]");

// Writes the chance, log p, r - m, s and z as five columns.
template <bool Copy, class T>
void weigh(const Mixture<T>& mixture, T spread, bool held_out, Columns<T> results) {
  const Observations<T>& rows = mixture.rows;
  const Span<T> weights = rows.per_row[kWeight];
  const Vector<T> leverage(rows.n());
  const Statistics<T> s = held_out ? statistics_of<Copy>(mixture) : Statistics<T>{};
  if (held_out) preconditioner_of(mixture, s).factor.leverages(rows.centre_design, leverage);
  for (Index i = 0; i < rows.n(); i += kLanes<T>) {
    Pack<T> error = mixture.error.pack(i), scale = exp(mixture.log_scale.pack(i)), width = scale;
    if (held_out) {
      const Pack<T> h = leverage.pack(i), one_copy = 1 / max(weights.pack(i), 1);
      const Pack<T> variance = h / max(1 - h * one_copy * s.precision.pack(i), 1e-6);
      error += variance * one_copy * s.score.pack(i);
      scale = sqrt(square(scale) + variance);
      width = min(scale, max(width, spread));
    }
    const auto e = mixture.template expect<Copy>(i, error, 1 / scale, 1 / width);
    const Pack<T> values[] = {1 - e.clean, log(e.density), error, scale, e.given.z};
    for (Index j = 0; j < 5; ++j) results[j].store(i, values[j]);
  }
}

template <class T>
void posterior(In<T, 2> per_row, In<T, 2> centre_design, In<T, 2> scale_design, In<T, 1> ridge,
               In<T, 1> stiffness, In<T> unpenalised, In<T> total, In<T> spread, In<Index, 1> kinds,
               In<T, 2> parameters, const Settings& settings, bool held_out, Out<T, 3> results) {
  const auto rows = observations_of(per_row, centre_design, scale_design, ridge, stiffness,
                                    unpenalised(), total(), parameters.size(1));
  const Priors priors(settings);
  const Matrix<T> columns(rows.n(), 5, kUncleared);
  for (Index l = 0; l < kinds.size(); ++l) {
    const Mixture<T> mixture(rows, kinds(l), load(parameters[l]), priors);
    (mixture.has_copy ? weigh<true, T> : weigh<false, T>)(mixture, spread(), held_out, columns);
    copy(columns, results[l]);
  }
}
KERNEL(posterior,
       "per_row[8,n] centre_design[q,n] scale_design[u,n] ridge[q] stiffness[u] unpenalised[] "
       "total[] spread[] kinds[l] parameters[l,p] settings held_out -> results[l,5,n]");

}  // namespace
}  // namespace robust
