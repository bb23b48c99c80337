// The twin of `_ops/newton.py`, for the logistic loss and those with the log link in
// `_solvers/losses.py`.
#include "kernel.h"

namespace robust {
namespace {

// A model's objective, and each row's weighted derivatives in its margin.
template <class T>
struct Point {
  Vector<T> theta, margins, slopes, curvatures;
  T objective;
};

enum class Family { kLogistic, kPoisson, kTweedie };
template <Family family>
using Is = std::integral_constant<Family, family>;

template <class T>
struct Glm {
  Matrix<T> x;
  Vector<T> y, weights, offset, ridge;
  T power;  // of the mean in the variance, under the log link; 0 for the logistic loss
  T largest_log_rate;
  Vector<T> saturated;  // the terms of half the deviance that have no margin in them

  Pack<T> saturated_at(Index i) const {
    const Pack<T> target = y.pack(i), log_target = log(target);
    if (power == 1) return select(target == 0, 0, target * log_target);
    if (power == 2) return select(target == 0, 0, -log_target) - 1;
    return select(target == 0, 0, exp((2 - power) * log_target) / ((1 - power) * (2 - power)));
  }

  Point<T> at(Vector<T> theta) const {
    const Index n = x.rows;
    Point<T> point{std::move(theta), Vector<T>(n, kUncleared), Vector<T>(n, kUncleared),
                   Vector<T>(n, kUncleared), 0};
    multiply(x, point.theta, point.margins);
    const auto row_loss = [&](auto family) {
      return [&](Index i) {
        const Pack<T> margin = point.margins.pack(i) + offset.pack(i), target = y.pack(i);
        Pack<T> slope, curvature, loss;
        if constexpr (decltype(family)::value == Family::kPoisson) {
          const Pack<T> log_rate = min(margin, largest_log_rate);
          curvature = exp(log_rate);
          slope = curvature - target;
          loss = curvature - target * (log_rate + 1) + saturated.pack(i);
        } else if constexpr (decltype(family)::value == Family::kTweedie) {
          const Pack<T> log_mean = max(min(margin, largest_log_rate), -largest_log_rate);
          const Pack<T> expected = exp((2 - power) * log_mean);
          const Pack<T> seen = target * exp((1 - power) * log_mean);
          slope = expected - seen;
          curvature = (2 - power) * expected + (power - 1) * seen;
          loss = (power == 2 ? margin : expected / (2 - power)) + seen / (power - 1) +
                 saturated.pack(i);
        } else {
          const Pack<T> odds = exp(-abs(margin)), greater = 1 / (1 + odds), lesser = odds * greater;
          slope = select(margin > 0, greater, lesser) - target;
          curvature = greater * lesser;
          loss = max(margin, 0) - margin * target - log(greater);
        }
        point.margins.store(i, margin);
        point.slopes.store(i, weights.pack(i) * slope);
        point.curvatures.store(i, weights.pack(i) * curvature);
        return weights.pack(i) * loss;
      };
    };
    const T losses = power == 0   ? sum_over(n, row_loss(Is<Family::kLogistic>()))
                     : power == 1 ? sum_over(n, row_loss(Is<Family::kPoisson>()))
                                  : sum_over(n, row_loss(Is<Family::kTweedie>()));
    const auto penalty = [&](Index j) { return ridge.pack(j) * square(point.theta.pack(j)); };
    point.objective = losses + sum_over(x.columns, penalty) / 2;
    return point;
  }
};

template <class T>
void newton(In<T, 2> x, In<T, 1> y, In<T, 1> weights, In<T, 1> offset, In<T, 1> ridge,
            In<T, 1> start, In<T> size, double power, double largest_log_rate, Index max_iter,
            double tol, Out<T, 1> theta, Out<T, 1> margins, Out<T> objective, Out<T, 2> root,
            Out<T> damping, Out<bool> converged, Out<Index> n_iter) {
  const Index n = y.size(), p = ridge.size();
  Glm<T> problem{load_design_of_width(x, p),
                 load(y),
                 load(weights),
                 offset ? load(offset) : Vector<T>(n),
                 load(ridge),
                 T(power),
                 T(largest_log_rate),
                 {}};
  if (power > 0) {
    problem.saturated = vector_of<T>(n, [&](Index i) { return problem.saturated_at(i); });
  }
  const T enough = std::max<T>(tol, 164 * square(kEpsilon<T>)) * size();
  Point<T> old = problem.at(load(start));
  const Vector<T> gradient(p), direction(p);
  Cholesky<T> factor;
  bool moved = true;
  for (damping() = 1; !converged() && n_iter() < max_iter; ++n_iter()) {
    check_interrupt();
    if (moved) {
      factor = Cholesky<T>(gram(problem.x, old.curvatures), problem.ridge);
      multiply_transposed(problem.x, old.slopes, gradient);
      assign(gradient,
             [&](Index j) { return gradient.pack(j) + problem.ridge.pack(j) * old.theta.pack(j); });
      copy(gradient, direction);
      factor.solve(direction);
    }
    Point<T> next = problem.at(vector_of<T>(
        p, [&](Index j) { return old.theta.pack(j) - damping() * direction.pack(j); }));
    const T rounding = 64 * kEpsilon<T> * (old.objective + size());
    const T rise = next.objective - old.objective, promise = dot(gradient, direction);
    converged() = promise <= enough || (promise <= rounding && !(rise < 0));
    moved = rise <= rounding;
    damping() = moved ? std::min<T>(4 * damping(), 1) : damping() / 8;
    if (moved) old = std::move(next);
  }
  copy(old.theta, theta);
  copy(old.margins, margins);
  objective() = old.objective;
  if (n_iter() > 0) copy(factor.root(), root);
}
KERNEL(
    newton,
    "x[n,d] y[n] weights[n] offset[n]? ridge[p] start[p] size[] power largest_log_rate max_iter"
    " tol -> theta[p] margins[n] objective[] transposed_root[p,p] damping[] converged[] n_iter[]");

}  // namespace
}  // namespace robust
