// The twin of `_ops/lbfgs.py`, for one problem whose parameters are the columns of a matrix.
#pragma once

#include <deque>

#include "kernel.h"
#include "tiles.h"

namespace robust {

template <class T>
struct Minimum {
  Matrix<T> theta;
  bool converged = false;
  Index n_iter = 0;
};

namespace detail {

template <class T>
T inner(Columns<T> a, Columns<T> b) {
  T total = 0;
  for (Index c = 0; c < a.columns; ++c) total += dot(a[c], b[c]);
  return total;
}

// a = factor a + weight b
template <class T>
void combine(Columns<T> a, double factor, Columns<T> b, double weight) {
  for (Index c = 0; c < a.columns; ++c) {
    assign(a[c], [&](Index j) { return a[c].pack(j) * factor + b[c].pack(j) * weight; });
  }
}

// A move, the change of the gradient along it, and their product.
template <class T>
struct Secant {
  Matrix<T> move, change;
  T curvature;
};

// The two-loop recursion, newest secant first. Those without a positive curvature do nothing.
template <class T>
Matrix<T> direction(Columns<T> gradient, const std::deque<Secant<T>>& history) {
  Matrix<T> result(gradient.rows, gradient.columns);
  combine(result, 0, gradient, -1);
  std::vector<T> shares(history.size());
  for (std::size_t h = 0; h < history.size(); ++h) {
    if (!(history[h].curvature > 0)) continue;
    shares[h] = inner(history[h].move, result) / history[h].curvature;
    combine(result, 1, history[h].change, -shares[h]);
  }
  if (!history.empty() && history[0].curvature > 0) {
    const T length = positive(inner(history[0].change, history[0].change));
    combine(result, history[0].curvature / length, result, 0);
  }
  for (std::size_t h = history.size(); h-- > 0;) {
    if (!(history[h].curvature > 0)) continue;
    const T back = inner(history[h].change, result) / history[h].curvature;
    combine(result, 1, history[h].move, shares[h] - back);
  }
  return result;
}

}  // namespace detail

// The twin of a `Factor`, from its transposed root. `whiten` writes into zeros.
template <class T>
struct DenseRoot {
  Matrix<T> transposed;

  void whiten(Columns<T> from, Columns<T> to) const {
    add_transposed_product(transposed, from, to);
  }
  void unwhiten(Columns<T> from, Columns<T> to) const { set_product(transposed, from, to); }
};

template <class T>
struct DiagonalRoot {
  Vector<T> diagonal;

  void whiten(Columns<T> from, Columns<T> to) const {
    for (Index c = 0; c < from.columns; ++c) {
      assign(to[c], [&](Index j) { return diagonal.pack(j) * from[c].pack(j); });
    }
  }
  void unwhiten(Columns<T> from, Columns<T> to) const { whiten(from, to); }
};

// `evaluate(theta, gradient)` returns the objective and sets its gradient.
template <class T, class Evaluate, class Root>
Minimum<T> lbfgs(Evaluate evaluate, const Root& root, Matrix<T> start, T tol, Index max_iter,
                 Index memory) {
  const Index p = start.rows, k = start.columns;
  const Matrix<T> raw(p, k);
  const auto whitened = [&](Columns<T> theta) {
    std::pair<double, Matrix<T>> result(evaluate(theta, raw), Matrix<T>(p, k));
    root.whiten(raw, result.second);
    return result;
  };
  Minimum<T> best{std::move(start)};
  auto [objective, gradient] = whitened(best.theta);
  std::deque<detail::Secant<T>> history;
  for (double damping = 1; !best.converged && best.n_iter < max_iter; ++best.n_iter) {
    check_interrupt();
    Matrix<T> move = detail::direction(gradient, history), theta(p, k);
    best.converged = -detail::inner(move, gradient) <= tol;
    detail::combine(move, damping, move, 0);
    root.unwhiten(move, theta);
    detail::combine(theta, 1, best.theta, 1);
    auto [value, slope] = whitened(theta);

    Matrix<T> change = copy_of(slope);
    detail::combine(change, 1, gradient, -1);
    const T curvature = detail::inner(move, change);
    history.push_front({std::move(move), std::move(change), curvature});
    if (Index(history.size()) > memory) history.pop_back();
    const bool better = value <= objective * (1 + 8 * kEpsilon<T>);
    damping = better ? std::min(4 * damping, 1.0) : damping / 2;
    if (!better) continue;
    best.theta = std::move(theta);
    gradient = std::move(slope);
    objective = value;
  }
  return best;
}

}  // namespace robust
