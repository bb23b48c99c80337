// One least-squares problem in working storage, and the steps of `_ops/least_squares.py` on it.
#pragma once

#include "kernel.h"

namespace robust {

// Parameters have a column for each of the k outputs, and so have residuals.
template <class T>
struct Regression {
  Index n, p, k;
  Matrix<T> x, y;
  Vector<T> l2;

  // The design gets a column of ones if the penalty has an entry for one.
  Regression(In<T, 2> design, In<T, 2> targets, In<T, 1> penalty)
      : n(design.size(0)),
        p(penalty.size()),
        k(targets.size(0)),
        x(load_design_of_width(design, p)),
        y(load(targets)),
        l2(load(penalty)) {}

  // The penalty on the scale of a sum over rows whose weights add up to `mass`.
  Vector<T> ridge(T mass) const {
    return vector_of<T>(p, [&](Index j) { return l2.pack(j) * mass; });
  }

  // The sum of ridge * theta^2.
  T penalty(Columns<T> theta, Span<T> ridge) const {
    T total = 0;
    for (Index c = 0; c < k; ++c) {
      total += sum_over(p, [&](Index j) { return ridge.pack(j) * square(theta[c].pack(j)); });
    }
    return total;
  }

  // Minus the gradient of half the kept rows' sum of squares, with its penalty.
  Matrix<T> descent(Columns<T> theta, Columns<T> residuals, Span<T> kept, Span<T> ridge) const {
    Matrix<T> result(p, k);
    for (Index c = 0; c < k; ++c) {
      const Span<T> r = residuals[c], b = theta[c], out = result[c];
      multiply_transposed(x, vector_of<T>(n, [=](Index i) { return kept.pack(i) * r.pack(i); }),
                          out);
      assign(out, [=](Index j) { return out.pack(j) - ridge.pack(j) * b.pack(j); });
    }
    return result;
  }

  // Sets the residuals of theta, and each row's sum of their squares.
  void evaluate(Columns<T> theta, Columns<T> residuals, Span<T> losses) const {
    for (Index c = 0; c < k; ++c) {
      const Span<T> r = residuals[c], target = y[c];
      multiply(x, theta[c], r);
      for (Index i = 0; i < n; i += kLanes<T>) {
        const Pack<T> residual = target.pack(i) - r.pack(i);
        r.store(i, residual);
        losses.store(i, c == 0 ? square(residual) : losses.pack(i) + square(residual));
      }
    }
  }

  // Whether a sum of squares over the kept rows is only rounding error.
  bool is_exact(T squares, Span<T> kept) const {
    T size = 0;
    for (Index c = 0; c < k; ++c) {
      size += sum_over(
          n, [&, target = y[c]](Index i) { return kept.pack(i) * square(target.pack(i)); });
    }
    return squares <= square(8 * kEpsilon<T>) * size;
  }
};

// A model, with the residuals and row losses that go with it. It starts at zero.
template <class T>
struct Iterate {
  Matrix<T> theta, residuals;
  Vector<T> losses;

  explicit Iterate(const Regression<T>& problem)
      : theta(problem.p, problem.k), residuals(copy_of(problem.y)), losses(problem.n) {}

  void move(const Regression<T>& problem, Columns<T> change) {
    for (Index c = 0; c < problem.k; ++c) {
      assign(theta[c], [&](Index j) { return theta[c].pack(j) + change[c].pack(j); });
    }
    problem.evaluate(theta, residuals, losses);
  }
};

template <class T>
Matrix<T> solve(const Cholesky<T>& factor, Matrix<T> vectors) {
  for (Index c = 0; c < vectors.columns; ++c) factor.solve(vectors[c]);
  return vectors;
}

}  // namespace robust
