// The twin of `_ops/score_test.py`.
#include <stdexcept>

#include "kernel.h"

namespace robust {
namespace {

template <class T>
void score_test(In<T, 2> functions, Index crossed, In<T, 2> responses, In<T, 1> row_weights,
                Out<T, 1> statistics) {
  const Index u = functions.size(0), n = row_weights.size(), first = u - crossed;
  if (crossed < 0 || first < 0) throw std::invalid_argument("too many functions are crossed");
  const Vector<T> weights = load(row_weights);
  const Matrix<T> design(n, u + crossed);
  for (Index j = 0; j < u; ++j) copy(functions[j], design[j]);
  for (Index j = 0; j < crossed; ++j) {
    assign(design[u + j],
           [&](Index i) { return design[first].pack(i) * design[first + j].pack(i); });
  }
  const T least = std::sqrt(std::numeric_limits<T>::min()), total = std::max(sum(weights), least);
  Cholesky<T> factor;
  bool factored = false;  // only a response that varies needs it
  for (Index j = 0; j < responses.size(); ++j) {
    const Vector<T> response = load(responses[j]), scores(design.columns);
    const T mean = dot(response, weights) / total;
    assign(response, [&](Index i) { return response.pack(i) - mean; });
    const auto weighted =
        vector_of<T>(n, [&](Index i) { return weights.pack(i) * response.pack(i); });
    const T variance = dot(weighted, response) / total;
    if (variance == 0) continue;
    if (!std::exchange(factored, true)) {
      const auto ridge = vector_of<T>(design.columns, [](Index) { return Pack<T>(1); });
      factor = Cholesky<T>(gram(design, weights), ridge);
    }
    multiply_transposed(design, weighted, scores);
    const Vector<T> solved = copy_of(scores);
    factor.solve(solved);
    statistics(j) = dot(scores, solved) / std::max(variance, least);
  }
}
KERNEL(score_test, "design[u,n] crossed responses[j,n] weights[n] -> statistics[j]");

}  // namespace
}  // namespace robust
