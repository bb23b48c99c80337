// The twin of `_ops/least_squares.py`.
#include "regression.h"

namespace robust {
namespace {

// `leverages` has an entry for each row if they are wanted, and otherwise none.
template <class T>
void least_squares(In<T, 2> x, In<T, 2> y, In<T, 1> l2, In<T, 1> weights, In<T, 2> start,
                   Index steps, Index wanted, Out<T, 2> theta, Out<T, 2> residuals,
                   Out<T, 1> leverages) {
  const Regression<T> problem(x, y, l2);
  const Vector<T> kept = load(weights), ridge = problem.ridge(sum(kept));
  const Cholesky<T> factor(gram(problem.x, kept), ridge);
  Iterate<T> fit(problem);
  if (start) fit.move(problem, load(start));
  for (Index step = 0; step < steps; ++step) {
    fit.move(problem, solve(factor, problem.descent(fit.theta, fit.residuals, kept, ridge)));
  }
  copy(fit.theta, theta);
  copy(fit.residuals, residuals);
  if (wanted == problem.n) {
    const Vector<T> values(problem.n);
    factor.leverages(problem.x, values);
    copy(values, leverages);
  }
}
KERNEL(least_squares,
       "x[n,d] y[k,n] l2[p] kept[n] start[k,p]? steps wanted"
       " -> theta[k,p] residuals[k,n] leverages[wanted]");

}  // namespace
}  // namespace robust
