// Products with a design, and solves with its Gram matrix. Per-row work is in the design's
// precision T, and p by p matrices are in double.
#pragma once

#include "storage.h"

namespace robust {

// out = X b
template <class T>
void multiply(Columns<T> x, Span<T> b, Span<T> out);

// out = X' v
template <class T>
void multiply_transposed(Columns<T> x, Span<T> v, Span<T> out);

// X' diag(weights) X, with both of its triangles.
template <class T>
Matrix<double> gram(Columns<T> x, Span<T> weights);

// Solves with A = gram + diag(ridge), which may be singular, as `_core/linalg.factorize` does:
// the diagonal is raised by a jitter just above the rounding error of T. Newton steps remove the
// jitter's bias wherever the data determine the answer.
template <class T>
class Cholesky {
 public:
  static constexpr double kJitter = sizeof(T) == 4 ? 2e-6 : 1e-13;

  Cholesky() = default;
  // Reads only the lower triangle. An empty `ridge` is zero.
  explicit Cholesky(Columns<double> gram, Span<T> ridge = {}, double jitter = kJitter);

  // Replaces v by A^-1 v.
  void solve(Span<T> v) const;
  // With R as below, `whiten` replaces v by R v. `unwhiten` replaces it by R' v, and a shorter v
  // stands for the problem in the first columns alone.
  void whiten(Span<double> v) const;
  void unwhiten(Span<double> v) const;
  // out[i] = x_i' A^-1 x_i. Times the row's weight, that is the diagonal of the hat matrix.
  void leverages(Columns<T> x, Span<T> out) const;
  // The lower triangular R with R' R = A^-1, which is `Factor.root`.
  Matrix<T> root() const;
  double log_determinant() const;

 private:
  bool factorize(Columns<double> gram, Span<T> ridge, double inflation);

  // A = L D L', where L has a unit diagonal, which is not stored.
  Matrix<double> lower_;
  Vector<double> inverse_pivots_;
};

}  // namespace robust
