// The twin of `_ops/final_fit.py`.
#include "regression.h"

namespace robust {
namespace {

template <class T>
void final_fit(In<T, 2> x, In<T, 2> y, In<T, 1> l2, In<T, 1> kept_weights, In<T, 1> whole_weights,
               Index most_steps, double negligible, Out<T, 2> theta, Out<T, 2> residuals,
               Out<T, 1> squares, Out<T, 1> moved) {
  const Regression<T> problem(x, y, l2);
  const Index n = problem.n, p = problem.p, k = problem.k;
  const Vector<T> kept = load(kept_weights), ridge = problem.ridge(sum(kept));
  const auto sum_of_squares = [&](Span<T> values) {
    return sum_over(n, [&](Index i) { return kept.pack(i) * values.pack(i) * values.pack(i); });
  };
  const Cholesky<T> factor(gram(problem.x, kept), ridge);
  Iterate<T> fit(problem);
  Matrix<T> step(p, k);
  bool done = false;
  for (Index steps = 1; steps == 1 || (steps <= most_steps && !done); ++steps) {
    fit.move(problem, step);
    const Matrix<T> descent = problem.descent(fit.theta, fit.residuals, kept, ridge);
    step = solve(factor, copy_of(descent));
    done = true;
    for (Index c = 0; c < k; ++c) {
      squares(c) = sum_of_squares(fit.residuals[c]);
      done &= dot(descent[c], step[c]) <= negligible * squares(c);
    }
  }
  copy(fit.residuals, residuals);
  for (Index c = 0; c < k; ++c) {
    for (Index j = 0; j < p; ++j) theta(c, j) = fit.theta(j, c) + step(j, c);
  }

  const Vector<T> whole = load(whole_weights);
  if (!(sum_over(n, [&](Index i) { return max(whole.pack(i) - kept.pack(i), 0); }) > 0)) return;
  const Vector<T> whole_ridge = problem.ridge(sum(whole)), differences(n);
  const Matrix<T> shift = solve(Cholesky<T>(gram(problem.x, whole), whole_ridge),
                                problem.descent(fit.theta, fit.residuals, whole, whole_ridge));
  for (Index c = 0; c < k; ++c) {
    assign(shift[c], [&](Index j) { return shift[c].pack(j) - step[c].pack(j); });
    multiply(problem.x, shift[c], differences);
    moved(c) = sum_of_squares(differences);
  }
}
KERNEL(final_fit,
       "x[n,d] y[k,n] l2[p] kept[n] whole[n] most_steps negligible"
       " -> theta[k,p] residuals[k,n] squares[k] moved[k]");

}  // namespace
}  // namespace robust
