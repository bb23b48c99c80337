// The twin of `factorize` in `_core/linalg.py`.
#include "kernel.h"

namespace robust {
namespace {

template <class T>
void factorize(In<T, 2> gram, In<T, 1> ridge, double jitter, Out<T, 2> transposed_root) {
  const Index p = gram.size();
  const Matrix<double> matrix(p, p);
  const Vector<double> penalty(p);
  for (Index i = 0; i < p; ++i) {
    for (Index j = 0; j <= i; ++j) matrix(i, j) = gram(i, j);
  }
  if (ridge) copy(ridge, penalty);
  copy(Cholesky<double>(matrix, penalty, jitter).root(), transposed_root);
}
KERNEL(factorize, "gram[p,p] ridge[p]? jitter -> transposed_root[p,p]");

}  // namespace
}  // namespace robust
