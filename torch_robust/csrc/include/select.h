// Order statistics under row weights, as in `_core/select.py`. A weight of 2 is the row twice, and
// NaN counts as larger than any number. No argument is reordered.
#pragma once

#include "storage.h"

namespace robust {

// The least value at or below which lies `mass` of the weight; NaN if there are no values.
template <class T>
T kth(Span<T> values, Span<T> weights, double mass);

// The same for a share `level` of the whole weight.
template <class T>
T quantile(Span<T> values, Span<T> weights, double level);

// Sets `kept` to the weights of the `mass` smallest values, and returns the largest of those
// values. Rows that tie with it share what remains of the mass evenly.
template <class T>
T keep_smallest(Span<T> values, Span<T> weights, double mass, Span<T> kept);

// The positions of the values in increasing order. Ties keep their order.
template <class T>
Vector<Index> argsort(Span<T> values);

template <class T>
Vector<T> sorted(Span<T> values);

}  // namespace robust
