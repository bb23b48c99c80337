// The twin of `_ops/ridge_path.py`.
#include <cmath>

#include "kernel.h"

namespace robust {
namespace {

// Householder's reflections, from the last column to the first, applied to `cross` as well.
// `bands` gets the diagonal, and the entries that join each column to the one before it.
template <class T>
void tridiagonalise(In<T, 2> gram, In<T, 2> cross, Out<double, 2> bands, Out<double, 2> rotated) {
  const Index d = gram.size(0), k = cross.size(0);
  const Matrix<double> a(d, d), c(d, k);
  for (Index j = 0; j < d; ++j) copy(gram[j], a[j]);
  for (Index o = 0; o < k; ++o) copy(cross[o], c[o]);
  for (Index m = d - 1; m >= 0; --m) {
    check_interrupt();
    bands(0, m) = a(m, m);
    // The reflection is I - v v' / h, on the first m coordinates. Beyond them v and w are zero.
    const auto v = vector_of<double>(m, [&](Index i) { return a[m].pack(i); });
    const double squares = dot<double>(v, v);
    if (!(squares > 1e-280)) continue;
    const double joint = bands(1, m) = -std::copysign(std::sqrt(squares), v[m - 1]);
    const double h = squares - joint * v[m - 1];
    v[m - 1] -= joint;
    const Vector<double> w(m);
    multiply<double>({a.data, m, m, a.stride}, v, w);
    const double along = dot<double>(v, w) / (2 * h);
    assign(w, [&](Index i) { return (w.pack(i) - along * v.pack(i)) * (1 / h); });
    for (Index j = 0; j < m; ++j) {
      const double vj = v[j], wj = w[j];
      for (Index i = 0; i < m; i += kLanes<double>) {
        a[j].store(i, a[j].pack(i) - v.pack(i) * wj - w.pack(i) * vj);
      }
    }
    for (Index o = 0; o < k; ++o) {
      const double length = dot<double>(v, c[o]) / h;
      for (Index i = 0; i < m; i += kLanes<double>) {
        c[o].store(i, c[o].pack(i) - v.pack(i) * length);
      }
    }
  }
  copy(c, rotated);
}
KERNEL(tridiagonalise, "gram[d,d] cross[k,d] -> bands[2,d] rotated[k,d]");

// With the pivots f of elimination from the top and b from the bottom, entry i of the inverse's
// diagonal is 1 / (f_i + b_i - a_ii).
template <class T>
void ridge_path(In<double, 2> bands, In<double, 2> cross, In<T, 1> strengths, Out<T, 2> results) {
  const Index d = bands.size(1);
  const Vector<double> pivots(d), solved(d);
  for (Index s = 0; s < strengths.size(); ++s) {
    const double strength = strengths(s);
    const auto joint = [&](Index i) { return i < d ? bands(1, i) : 0; };
    for (Index i = 0; i < d; ++i) {
      pivots[i] = bands(0, i) + strength - (i ? joint(i) * joint(i) / pivots[i - 1] : 0);
    }
    double trace = 0, below = 1, explained = 0;
    for (Index i = d - 1; i >= 0; --i) {
      const double taken = joint(i + 1) * joint(i + 1) / below;
      trace += 1 / (pivots[i] - taken);
      below = bands(0, i) + strength - taken;
    }
    for (Index o = 0; o < cross.size(0); ++o) {
      for (Index i = 0; i < d; ++i) {
        solved[i] = (cross(o, i) - (i ? joint(i) * solved[i - 1] : 0)) / pivots[i];
      }
      double coef = 0;
      for (Index i = d - 1; i >= 0; --i) {
        coef = solved[i] - joint(i + 1) * coef / pivots[i];
        explained += coef * (cross(o, i) + strength * coef);
      }
    }
    results(0, s) = T(explained);
    results(1, s) = T(d - strength * trace);
  }
}
KERNEL(ridge_path, "bands[2,d] cross[k,d] strengths[s] -> results[2,s]");

}  // namespace
}  // namespace robust
