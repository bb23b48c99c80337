// One mixture of `_ops/mixture.py` on one problem's rows: its E-step, and a step of its parameters.
#pragma once

#include "kernel.h"

namespace robust::mixture {

enum Kind : Index { kNone, kUnrelated, kShift, kFactor };
// The positions of the parameters that follow beta and delta.
enum Shared : Index { kSkew, kEta, kChange, kStrayOdds, kOtherOdds, kShared };
// The rows of `Observations.per_row`.
enum PerRow : Index { kResidual, kWeight, kRounding, kStray, kFar, kMarginal, kStep, kLevel };

template <class T>
struct Observations {
  Matrix<T> per_row, centre_design, scale_design;
  Vector<T> ridge, stiffness;
  T unpenalised, total;

  Index n() const { return per_row.rows; }
  Index q() const { return ridge.size; }
  Index u() const { return stiffness.size; }
};

struct Priors {
  double discount, skew_precision, tail_cost, most_odds;
  bool log_scale;

  explicit Priors(const Settings& settings)
      : discount(settings["discount"]),
        skew_precision(settings["skew_precision"]),
        tail_cost(settings["tail_cost"]),
        most_odds(settings["most_odds"]),
        log_scale(settings["log_scale"] != 0) {}
};

template <class T>
Vector<T> part_of(Span<T> values, Index first, Index count) {
  Vector<T> result(count);
  std::copy_n(values.data + first, count, result.data);
  return result;
}

// The factor of X' W X + diag(ridge), with the diagonal of X' W X raised by 1e-4 of itself.
template <class T>
Cholesky<T> factor_of(Columns<T> design, Span<T> weights, Span<T> ridge) {
  const Matrix<double> products = gram(design, weights);
  for (Index j = 0; j < design.columns; ++j) products(j, j) *= 1 + 1e-4;
  return Cholesky<T>(products, ridge);
}

// The two-piece t at a pack of residuals. `student` is (1 + eta) / (1 + eta Q), `over_side` is one
// over the scale of the residual's side, and `kernel` is the density without its constant.
template <class T>
struct Student {
  Pack<T> z, over_side, rounding, squares, tail, student, kernel;
};

// The E-step of a pack of rows, for the target as given and as corrected by c.
template <class T>
struct Expectation {
  Student<T> given, copy;
  Pack<T> direction, clean, copied, stray, unrelated, density;
};

template <class T>
class Mixture {
 public:
  const Observations<T>& rows;
  const Vector<T> beta, delta;
  const T skew, eta, change;
  const bool has_copy, stretches;
  // r - m and log s.
  const Vector<T> error, log_scale;

  Mixture(const Observations<T>& observations, Index kind, Span<T> parameters, const Priors& priors)
      : rows(observations),
        beta(part_of(parameters, 0, rows.q())),
        delta(part_of(parameters, rows.q(), rows.u())),
        skew(shared(parameters, kSkew)),
        eta(shared(parameters, kEta)),
        change(shared(parameters, kChange)),
        has_copy(kind == kShift || kind == kFactor),
        stretches(kind == kFactor && !priors.log_scale),
        error(rows.n(), kUncleared),
        log_scale(rows.n(), kUncleared),
        on_lattice_(kind == kFactor && priors.log_scale),
        direction_(rows.per_row[stretches ? kLevel : kStep]),
        jacobian_(stretches ? 1 + change : 1),
        over_left_(std::exp(skew)),
        over_right_(1 / over_left_),
        power_(-(1 + eta) / (2 * eta)) {
    multiply(rows.centre_design, beta, error);
    assign(error, [&](Index i) { return rows.per_row[kResidual].pack(i) - error.pack(i); });
    multiply(rows.scale_design, delta, log_scale);
    const T stray = std::exp(shared(parameters, kStrayOdds));
    const T other = std::exp(shared(parameters, kOtherOdds)), clean = 1 / (1 + stray + other);
    const T constant = std::exp(-eta / 4) / (T(2.5066282746310002) * std::cosh(skew));
    of_clean_ = clean * constant;
    of_copy_ = of_clean_ * other * std::abs(jacobian_);
    of_stray_ = clean * stray * (kind == kUnrelated ? 1 : T(priors.discount));
    of_unrelated_ = kind == kUnrelated ? clean * other : 0;
    of_lone_ = 1 / rows.total;
  }

  bool is_free() const { return has_copy && !on_lattice_; }
  T stretch() const { return stretches ? 1 / jacobian_ : 0; }

  // The ridge over s_0^2.
  Vector<T> ridge() const {
    const T precision = std::exp(-2 * delta[0]);
    return vector_of<T>(rows.q(), [&](Index j) { return rows.ridge.pack(j) * precision; });
  }

  // `over_scale` standardises the residuals, and `over_width` normalises their density.
  template <bool Copy>
  ALWAYS_INLINE Expectation<T> expect(Index i, Pack<T> residual, Pack<T> over_scale,
                                      Pack<T> over_width) const {
    Expectation<T> e;
    const Pack<T> rounding = rows.per_row[kRounding].pack(i) * square(over_scale);
    e.given = student(residual, over_scale, rounding);
    e.clean = of_clean_ * over_width * e.given.kernel;
    if constexpr (Copy) {
      e.direction = direction_.pack(i);
      e.copy = student(residual + change * e.direction, over_scale, rounding * square(jacobian_));
      e.copied = of_copy_ * over_width * e.copy.kernel;
      if (on_lattice_) e.copied *= rows.per_row[kLevel].pack(i);
    }
    const Pack<T> broad = rows.per_row[kStray].pack(i);
    e.stray = of_stray_ * rows.per_row[kFar].pack(i);
    e.unrelated = of_unrelated_ * rows.per_row[kMarginal].pack(i);
    // The least normal number keeps the padding, where all densities are 0, free of NaN.
    e.density = e.clean + e.copied + e.stray + e.unrelated + of_lone_ * broad +
                std::numeric_limits<T>::min();
    const Pack<T> share = 1 / e.density;
    e.clean *= share, e.copied *= share, e.stray *= share, e.unrelated *= share;
    return e;
  }

 private:
  T shared(Span<T> parameters, Shared which) const {
    return parameters[rows.q() + rows.u() + which];
  }

  ALWAYS_INLINE Student<T> student(Pack<T> residual, Pack<T> over_scale, Pack<T> rounding) const {
    Student<T> t;
    t.over_side = over_scale * select(residual > 0, over_right_, over_left_);
    t.z = residual * t.over_side;
    t.rounding = rounding;
    t.squares = square(t.z) + rounding;
    const Pack<T> base = 1 + eta * t.squares;
    t.tail = log(base);
    t.student = (1 + eta) / base;
    t.kernel = exp(power_ * t.tail);
    return t;
  }

  const bool on_lattice_;
  const Span<T> direction_;
  const T jacobian_, over_left_, over_right_, power_;
  T of_clean_, of_copy_, of_stray_, of_unrelated_, of_lone_;
};

// What the E-step leaves for the step of the parameters: each row's weight and score in the
// least-squares problem for beta, its score for the log-scale, and sums over the rows.
template <class T>
struct Statistics {
  Vector<T> precision, score, scale_score;
  double likelihood, clean, copies, strays, unrelated, scatter, tail, lean;
  double blur, change_score, change_precision;
};

template <bool Copy, class T>
Statistics<T> statistics_of(const Mixture<T>& mixture) {
  const Index n = mixture.rows.n();
  const Span<T> weights = mixture.rows.per_row[kWeight];
  Vector<T> precisions(n, kUncleared), scores(n, kUncleared), scale_scores(n, kUncleared);
  Pack<T> likelihood, clean, copies, strays, unrelated, scatter, tail, lean;
  Pack<T> blur, change_score, change_precision;
  for (Index i = 0; i < n; i += kLanes<T>) {
    const Pack<T> over_scale = exp(-mixture.log_scale.pack(i)), w = weights.pack(i);
    const auto e = mixture.template expect<Copy>(i, mixture.error.pack(i), over_scale, over_scale);
    Pack<T> precision, score, scale_score;
    // Adds the part of one reading of the target, which has the chance `mass` over the weight.
    const auto add = [&](const Student<T>& t, Pack<T> mass) __attribute__((always_inline)) {
      const Pack<T> student = mass * t.student;
      precision += student * square(t.over_side);
      score += student * t.z * t.over_side;
      scale_score += student * t.squares - mass;
      scatter += student * t.squares;
      tail += mass * t.tail;
      lean += student * t.z * abs(t.z);
    };
    if constexpr (Copy) {
      add(e.copy, w * e.copied);
      copies += w * e.copied;
      blur += w * e.copied * e.copy.student * e.copy.rounding;
      change_score += score * e.direction;
      change_precision += precision * square(e.direction);
    }
    add(e.given, w * e.clean);
    likelihood += w * log(e.density);
    clean += w * e.clean, strays += w * e.stray, unrelated += w * e.unrelated;
    precisions.store(i, precision), scores.store(i, score), scale_scores.store(i, scale_score);
  }
  return {std::move(precisions),
          std::move(scores),
          std::move(scale_scores),
          sum(likelihood),
          sum(clean),
          sum(copies),
          sum(strays),
          sum(unrelated),
          sum(scatter),
          sum(tail),
          sum(lean),
          sum(blur),
          sum(change_score),
          sum(change_precision)};
}

template <class T>
Statistics<T> statistics_of(const Mixture<T>& mixture) {
  return mixture.has_copy ? statistics_of<true>(mixture) : statistics_of<false>(mixture);
}

template <class T>
double weighted_squares(Span<T> weights, Span<T> values) {
  return sum_over(values.size, [&](Index j) { return weights.pack(j) * square(values.pack(j)); });
}

template <class T>
double objective_of(const Mixture<T>& m, const Statistics<T>& s, const Priors& priors) {
  const double penalty = weighted_squares<T>(m.ridge(), m.beta) +
                         weighted_squares<T>(m.rows.stiffness, m.delta) +
                         priors.skew_precision * square(m.skew);
  return s.likelihood - penalty / 2 - priors.tail_cost * m.eta + m.rows.unpenalised * m.delta[0];
}

// The factor of the Gram matrix for beta, and the rows' total precision when it was formed.
template <class T>
struct Preconditioner {
  Cholesky<T> factor;
  T precision = 1;
};

template <class T>
Preconditioner<T> preconditioner_of(const Mixture<T>& m, const Statistics<T>& s) {
  return {factor_of<T>(m.rows.centre_design, s.precision, m.ridge()), sum(s.precision) + T(1e-20)};
}

// Writes the step of every block of parameters. `parameters` are those of the mixture.
template <class T>
void step_from(const Mixture<T>& m, const Statistics<T>& s, const Preconditioner<T>& of_mode,
               const Cholesky<T>& scale_factor, const Priors& priors, Span<T> parameters,
               Span<T> step) {
  const Observations<T>& rows = m.rows;
  const Index q = rows.q(), u = rows.u();
  const Vector<T> ridge = m.ridge(), of_beta(q), of_delta(u);
  multiply_transposed(rows.centre_design, s.score, of_beta);
  assign(of_beta, [&](Index j) { return of_beta.pack(j) - ridge.pack(j) * m.beta.pack(j); });
  of_mode.factor.solve(of_beta);
  const T rescaling = of_mode.precision / (sum(s.precision) + T(1e-20));
  for (Index j = 0; j < q; ++j) step[j] = rescaling * of_beta[j];

  multiply_transposed(rows.scale_design, s.scale_score, of_delta);
  for (Index j = 0; j < u; ++j) of_delta[j] -= rows.stiffness[j] * m.delta[j];
  of_delta[0] += T(rows.unpenalised + weighted_squares<T>(ridge, m.beta));
  scale_factor.solve(of_delta);
  T longest = 1;
  for (const T value : of_delta) longest = std::max(longest, std::abs(value));
  for (Index j = 0; j < u; ++j) step[q + j] = of_delta[j] / longest;

  T* const shared = step.data + q + u;
  const double count = s.clean + s.copies, eta = m.eta, stretch = m.stretch();
  shared[kSkew] = T((s.lean - count * std::tanh(m.skew) - priors.skew_precision * m.skew) /
                    (2 * count / (1 + 2 * eta) + priors.skew_precision));
  const double of_eta = (s.tail / eta - s.scatter) / (2 * eta) - count / 4 - priors.tail_cost;
  shared[kEta] = T(std::clamp(of_eta * square(1 + 3 * eta) / (3.5 * count + 1), -0.1, 0.1));
  const double gradient = stretch * (s.copies - s.blur) - s.change_score;
  const double curvature = square(stretch) * (s.copies + s.blur) + s.change_precision;
  shared[kChange] = m.is_free() ? T(gradient / (curvature + 1e-20)) : 0;
  const auto to_odds_of = [&](double corrupt, Shared which) {
    const double odds = std::log((corrupt + 1e-6) / (s.clean + 1e-6));
    shared[which] = T(std::min(odds, priors.most_odds) - parameters[q + u + which]);
  };
  to_odds_of(s.strays, kStrayOdds);
  to_odds_of(s.unrelated + s.copies, kOtherOdds);
}

}  // namespace robust::mixture
