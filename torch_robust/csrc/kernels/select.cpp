// The twins of `_core/select.py`.
#include "kernel.h"

namespace robust {
namespace {

template <class T>
void order_statistics(In<T, 1> values, In<T, 1> weights, In<double, 1> targets, bool relative,
                      Out<T, 1> result) {
  const Vector<double> row(values.size()), masses(values.size());
  copy(values, row);
  copy(weights, masses);
  for (Index a = 0; a < targets.size(); ++a) {
    result(a) = T(relative ? quantile(row, masses, targets(a)) : kth(row, masses, targets(a)));
  }
}
KERNEL(order_statistics, "values[n] weights[n] targets[m] relative -> result[m]");

template <class T>
void order_statistics_of_rows(In<T, 2> values, In<T, 2> weights, In<double, 1> targets,
                              bool relative, Out<T, 2> result) {
  for (Index j = 0; j < values.size(); ++j)
    order_statistics(values[j], weights[j], targets, relative, result[j]);
}
KERNEL(order_statistics_of_rows, "values[q,n] weights[q,n] targets[m] relative -> result[q,m]");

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
