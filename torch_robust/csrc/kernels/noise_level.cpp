// The twin of `_ops/noise_level.py`.
#include "regression.h"

namespace robust {
namespace {

// The weights of the rows whose mean standardised square is at most `limit`.
template <class T>
Vector<T> weights_within(Columns<T> squares, Span<T> weights, Span<T> variance, T limit) {
  return vector_of<T>(weights.size, [=](Index i) {
    Pack<T> total;
    for (Index c = 0; c < squares.columns; ++c) total += squares[c].pack(i) / variance[c];
    return select(total <= limit * squares.columns, weights.pack(i), 0);
  });
}

template <class T>
void find_inliers(In<T, 2> x, In<T, 2> y, In<T, 1> l2, In<T, 1> row_weights, In<T, 2> theta,
                  In<T, 1> kept_weights, In<T> spare, In<T> limit, In<T> seen, In<T, 1> floor,
                  In<T> cutoff, Index rounds, Out<T, 1> inlying_weights, Out<T, 2> all_squares,
                  Out<T, 1> inlying_sum, Out<T, 1> kept_sum) {
  const Regression<T> problem(x, y, l2);
  const Vector<T> weights = load(row_weights), kept = load(kept_weights), variance(problem.k);
  const Matrix<T> squares(problem.n, problem.k, kUncleared);
  problem.evaluate(load(theta), squares, Vector<T>(problem.n, kUncleared));
  for (Index c = 0; c < problem.k; ++c) {
    assign(squares[c], [own = squares[c]](Index i) { return square(own.pack(i)); });
    kept_sum(c) = dot(squares[c], kept);
    variance[c] = std::max(kept_sum(c) / spare(), floor(c));
  }
  for (Index round = 0; round < rounds; ++round) {
    const Vector<T> inside = weights_within(squares, weights, variance, limit());
    for (Index c = 0; c < problem.k; ++c) {
      variance[c] = std::max(dot(squares[c], inside) / positive(sum(inside)) / seen(), floor(c));
    }
  }
  const Vector<T> inliers = weights_within(squares, weights, variance, cutoff());
  for (Index c = 0; c < problem.k; ++c) inlying_sum(c) = dot(squares[c], inliers);
  copy(inliers, inlying_weights);
  copy(squares, all_squares);
}
KERNEL(find_inliers,
       "x[n,d] y[k,n] l2[p] weights[n] theta[k,p] kept[n] spare[] limit[] seen[] floor[k] cutoff[]"
       " rounds -> inliers[n] squares[k,n] inlying_sum[k] kept_sum[k]");

template <class T>
void root_mean_square(In<T, 2> all_squares, In<T, 1> variance, Out<T, 1> result) {
  const Matrix<T> squares = load(all_squares);
  const auto root = [&](Index i) {
    Pack<T> total;
    for (Index c = 0; c < squares.columns; ++c) total += squares[c].pack(i) / variance(c);
    return sqrt(total * (T(1) / squares.columns));
  };
  copy(vector_of<T>(squares.rows, root), result);
}
KERNEL(root_mean_square, "squares[k,n] variance[k] -> result[n]");

}  // namespace
}  // namespace robust
