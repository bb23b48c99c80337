// The twins of `_core/select.py`.
#include "kernel.h"

namespace robust {
namespace {

template <class T>
void order_statistics(In<T, 2> values, In<T, 2> weights, In<double, 2> targets, bool relative,
                      Out<T, 2> result) {
  const Vector<double> row(values.size(1)), row_weights(values.size(1));
  for (Index j = 0; j < values.size(); ++j) {
    copy(values[j], row);
    if (j == 0 || weights.strides[0] != 0) copy(weights[j], row_weights);
    for (Index a = 0; a < targets.size(1); ++a) {
      const double target = targets(j, a);
      result(j, a) =
          T(relative ? quantile(row, row_weights, target) : kth(row, row_weights, target));
    }
  }
}
KERNEL(order_statistics, "values[q,n] weights[q,n] targets[q,m] relative -> result[q,m]");

template <class T>
void smallest_weights(In<T, 1> values, In<T, 1> weights, In<double> mass, Out<T, 1> result) {
  const Vector<T> kept(values.size());
  keep_smallest(load(values), load(weights), mass(), kept);
  copy(kept, result);
}
KERNEL(smallest_weights, "values[n] weights[n] mass[] -> kept[n]");

template <class T>
void stable_order(In<T, 1> values, Out<Index, 1> order) {
  copy(argsort(load(values)), order);
}
KERNEL(stable_order, "values[n] -> order[n]");

}  // namespace
}  // namespace robust
