// The twin of `_ops/crr.py`.
#include "regression.h"

namespace robust {
namespace {

template <class T>
void crr(In<T, 2> x, In<T, 2> y, In<T, 1> l2, In<T, 1> row_weights, In<T> mass, Index max_iter,
         double tol, Out<T, 2> theta, Out<T, 1> final_weights, Out<bool> converged,
         Out<Index> n_iter) {
  const Regression<T> problem(x, y, l2);
  const Vector<T> weights = load(row_weights), kept = copy_of(weights);
  const Cholesky<T> factor(gram(problem.x, weights), problem.ridge(sum(weights)));
  const T still = square(std::max<T>(tol, 8 * kEpsilon<T>));
  Iterate<T> fit(problem);
  for (; !converged() && n_iter() < max_iter; ++n_iter()) {
    check_interrupt();
    const Matrix<T> descent =
        problem.descent(fit.theta, fit.residuals, kept, problem.ridge(sum(kept)));
    const Matrix<T> change = solve(factor, copy_of(descent));
    fit.move(problem, change);
    keep_smallest(fit.losses, weights, mass(), kept);
    T moved = 0;
    for (Index c = 0; c < problem.k; ++c) moved += dot(change[c], descent[c]);
    converged() = moved <= still * positive(dot(kept, fit.losses)) || problem.is_exact(moved, kept);
  }
  copy(fit.theta, theta);
  copy(kept, final_weights);
}
KERNEL(crr,
       "x[n,d] y[k,n] l2[p] weights[n] mass[] max_iter tol"
       " -> theta[k,p] kept[n] converged[] n_iter[]");

}  // namespace
}  // namespace robust
