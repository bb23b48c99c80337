// The twin of `_ops/newton.py`, for the logistic and Poisson losses of `_solvers/losses.py`.
#include "kernel.h"

namespace robust {
namespace {

// A model's objective, and each row's weighted derivatives in its margin.
template <class T>
struct Point {
  Vector<T> theta, margins, slopes, curvatures;
  T objective;
};

template <class T>
struct Glm {
  Matrix<T> x;
  Vector<T> y, weights, offset, ridge;
  bool poisson;
  T largest_log_rate;
  Vector<T> saturated;  // y log y, which makes the Poisson loss half the deviance

  Point<T> at(Vector<T> theta) const {
    const Index n = x.rows;
    Point<T> point{std::move(theta), Vector<T>(n, kUncleared), Vector<T>(n, kUncleared),
                   Vector<T>(n, kUncleared), 0};
    multiply(x, point.theta, point.margins);
    const auto row_loss = [&](auto is_poisson) {
      return [&](Index i) {
        const Pack<T> margin = point.margins.pack(i) + offset.pack(i), target = y.pack(i);
        Pack<T> mean, variance, loss;
        if constexpr (decltype(is_poisson)::value) {
          const Pack<T> log_rate = min(margin, largest_log_rate);
          mean = variance = exp(log_rate);
          loss = mean - target * (log_rate + 1) + saturated.pack(i);
        } else {
          const Pack<T> odds = exp(-abs(margin)), greater = 1 / (1 + odds), lesser = odds * greater;
          mean = select(margin > 0, greater, lesser);
          variance = greater * lesser;
          loss = max(margin, 0) - margin * target - log(greater);
        }
        point.margins.store(i, margin);
        point.slopes.store(i, weights.pack(i) * (mean - target));
        point.curvatures.store(i, weights.pack(i) * variance);
        return weights.pack(i) * loss;
      };
    };
    const T losses = poisson ? sum_over(n, row_loss(std::true_type()))
                             : sum_over(n, row_loss(std::false_type()));
    const auto penalty = [&](Index j) { return ridge.pack(j) * square(point.theta.pack(j)); };
    point.objective = losses + sum_over(x.columns, penalty) / 2;
    return point;
  }
};

template <class T>
void newton(In<T, 2> x, In<T, 1> y, In<T, 1> weights, In<T, 1> offset, In<T, 1> ridge,
            In<T, 1> start, bool poisson, double largest_log_rate, Index max_iter, double tol,
            Out<T, 1> theta, Out<T, 1> margins, Out<T> objective, Out<T, 2> root, Out<T> damping,
            Out<bool> converged, Out<Index> n_iter) {
  const Index n = y.size(), p = ridge.size();
  Glm<T> problem{load_design_of_width(x, p),
                 load(y),
                 load(weights),
                 offset ? load(offset) : Vector<T>(n),
                 load(ridge),
                 poisson,
                 T(largest_log_rate),
                 {}};
  if (poisson) {
    problem.saturated = vector_of<T>(n, [&](Index i) {
      const Pack<T> count = problem.y.pack(i);
      return select(count == 0, 0, count * log(count));
    });
  }
  const T total = sum(problem.weights),
          enough = std::max<T>(tol, 164 * square(kEpsilon<T>)) * total;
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
    const T rounding = 64 * kEpsilon<T> * (old.objective + total);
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
KERNEL(newton,
       "x[n,d] y[n] weights[n] offset[n]? ridge[p] start[p] poisson largest_log_rate max_iter tol"
       " -> theta[p] margins[n] objective[] transposed_root[p,p] damping[] converged[] n_iter[]");

}  // namespace
}  // namespace robust
