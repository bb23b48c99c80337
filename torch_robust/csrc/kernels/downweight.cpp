// The twin of `_ops/downweight.py`.
#include "kernel.h"

namespace robust {
namespace {

template <class T>
void downweight(In<T, 1> given, In<T, 2> all_scores, In<T> limit, Index search_steps,
                double most_doublings, Out<T, 1> result) {
  const Vector<T> weights = load(given);
  const Matrix<T> scores = load(all_scores);
  const Index n = given.size();
  for (Index c = 0; c < scores.columns; ++c) {
    const auto score = scores[c];
    if (!(dot(weights, score) > limit())) continue;
    T top = 0;
    for (Index i = 0; i < n; ++i) top = weights[i] > 0 ? std::max(top, score[i]) : top;
    const auto decay = vector_of<T>(n, [&](Index i) {
      const Pack<T> ratio = score.pack(i) / top;
      return select(ratio < 1, log1p(-ratio), T(-1e4));
    });
    const auto after = [&](T count, Index i) {
      return weights.pack(i) * exp(count * decay.pack(i));
    };
    T low = -1, high = T(most_doublings);
    for (Index step = 0; step < search_steps; ++step) {
      const T middle = (low + high) / 2, count = std::floor(std::exp2(middle));
      const T total = sum_over(n, [&](Index i) { return after(count, i) * score.pack(i); });
      (total > limit() ? low : high) = middle;
    }
    const T count = std::floor(std::exp2(low)) + 1;
    assign(weights, [&](Index i) { return after(count, i); });
  }
  copy(weights, result);
}
KERNEL(downweight, "weights[n] scores[j,n] limit[] search_steps most_doublings -> result[n]");

}  // namespace
}  // namespace robust
