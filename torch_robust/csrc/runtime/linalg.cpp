#include "linalg.h"

namespace robust {
namespace {

constexpr int kTile = 3;            // a tile's nine sums and its operands fit in sixteen registers
constexpr Index kRowsAtOnce = 512;  // stay in cache while all tiles of a Gram matrix are summed

// `Count` packs of X b, from row i.
template <int Count, class T>
ALWAYS_INLINE void combine_columns(Columns<T> x, const T* b, Index i, Pack<T> (&sums)[Count]) {
  for (Index j = 0; j < x.columns; ++j) {
    for (int a = 0; a < Count; ++a) sums[a] += x[j].pack(i + a * kLanes<T>) * b[j];
  }
}

// Calls body(i, count) for runs of four packs, and then for single ones. `count` is a constant.
template <class T, class Body>
ALWAYS_INLINE void for_runs(Index n, Body body) {
  Index i = 0;
  for (; i + 3 * kLanes<T> < n; i += 4 * kLanes<T>) body(i, std::integral_constant<int, 4>());
  for (; i < n; i += kLanes<T>) body(i, std::integral_constant<int, 1>());
}

template <class T>
void clear_padding(Span<T> values) {
  const Index real = values.size % kLanes<T>, last = values.size - real;
  if (real) values.store(last, select(Pack<T>::first(real), values.pack(last), 0));
}

// Adds rows [begin, end) to the tile of the lower triangle whose corner is (j, k).
template <bool OnDiagonal, class T>
void add_tile(Columns<T> x, Span<T> weights, Index begin, Index end, Index j, Index k,
              Columns<double> result) {
  Span<T> left[kTile], right[kTile];
  for (int a = 0; a < kTile; ++a) {
    left[a] = x[std::min(j + a, x.columns - 1)];
    right[a] = OnDiagonal ? left[a] : x[k + a];
  }
  Pack<T> sums[kTile][kTile];
  for (Index i = begin; i < end; i += kLanes<T>) {
    for (int a = 0; a < kTile; ++a) {
      const Pack<T> weighted = left[a].pack(i) * weights.pack(i);
      for (int b = 0; b < (OnDiagonal ? a + 1 : kTile); ++b)
        sums[a][b] += weighted * right[b].pack(i);
    }
  }
#pragma GCC unroll 3
  for (int a = 0; a < kTile; ++a) {
    if (j + a >= x.columns) break;
#pragma GCC unroll 3
    for (int b = 0; b < (OnDiagonal ? a + 1 : kTile); ++b) result(j + a, k + b) += sum(sums[a][b]);
  }
}

}  // namespace

template <class T>
void multiply(Columns<T> x, Span<T> b, Span<T> out) {
  for_runs<T>(x.rows, [=](Index i, auto count) {
    Pack<T> sums[count];
    combine_columns(x, b.data, i, sums);
    for (int a = 0; a < count; ++a) out.store(i + a * kLanes<T>, sums[a]);
  });
  clear_padding(out);
}

template <class T>
void multiply_transposed(Columns<T> x, Span<T> v, Span<T> out) {
  constexpr int kAtOnce = 5;
  for (Index j = 0; j < x.columns; j += kAtOnce) {
    Span<T> columns[kAtOnce];
    for (int a = 0; a < kAtOnce; ++a) columns[a] = x[std::min(j + a, x.columns - 1)];
    Pack<T> sums[kAtOnce];
    for (Index i = 0; i < x.rows; i += kLanes<T>) {
      for (int a = 0; a < kAtOnce; ++a) sums[a] += columns[a].pack(i) * v.pack(i);
    }
#pragma GCC unroll 5
    for (int a = 0; a < kAtOnce; ++a) out[std::min(j + a, x.columns - 1)] = sum(sums[a]);
  }
}

template <class T>
Matrix<double> gram(Columns<T> x, Span<T> weights) {
  const Index p = x.columns;
  Matrix<double> result(p, p);
  for (Index begin = 0; begin < x.rows; begin += kRowsAtOnce) {
    const Index end = std::min(begin + kRowsAtOnce, x.rows);
    for (Index j = 0; j < p; j += kTile) {
      for (Index k = 0; k < j; k += kTile) add_tile<false>(x, weights, begin, end, j, k, result);
      add_tile<true>(x, weights, begin, end, j, j, result);
    }
  }
  for (Index j = 0; j < p; ++j) {
    for (Index k = 0; k < j; ++k) result(k, j) = result(j, k);
  }
  return result;
}

template <class T>
Cholesky<T>::Cholesky(Columns<double> gram, Span<T> ridge, double jitter)
    : lower_(gram.rows, gram.rows), inverse_pivots_(gram.rows) {
  // Rounding errors in many collinear columns can outweigh the first jitter.
  if (!factorize(gram, ridge, 1 + jitter)) {
    factorize(gram, ridge, (1 + jitter) * (1 + 10 * gram.rows * jitter));
  }
}

// Whether every pivot was positive. A direction whose pivot is not is left out of all solves.
template <class T>
bool Cholesky<T>::factorize(Columns<double> gram, Span<T> ridge, double inflation) {
  using P = Pack<double>;
  const Index p = gram.rows;
  const Columns<double> lower = lower_;
  const Matrix<double> scaled(p, p, kUncleared);  // L D
  bool definite = true;
  for (Index j = 0; j < p; ++j) {
    double pivot = std::max(gram(j, j) + (ridge.size ? ridge[j] : 0), 1e-30) * inflation;
    for (Index k = 0; k < j; ++k) pivot -= scaled(j, k) * lower(j, k);
    definite &= pivot > 0;
    const double inverse = inverse_pivots_[j] = pivot <= 0 ? 0 : 1 / pivot;
    for (Index i = (j + 1) / kLanes<double> * kLanes<double>; i < p; i += kLanes<double>) {
      P column = gram[j].pack(i);
      for (Index k = 0; k < j; ++k) column -= scaled[k].pack(i) * lower(j, k);
      column = select(P::first(j + 1 - i), 0, column);
      scaled[j].store(i, column);
      lower[j].store(i, column * inverse);
    }
  }
  return definite;
}

template <class T>
void Cholesky<T>::solve(Span<T> v) const {
  const Index p = lower_.rows;
  const Vector<double> z(p, kUncleared);
  for (Index j = 0; j < p; ++j) {
    double value = v[j];
    for (Index k = 0; k < j; ++k) value -= lower_(j, k) * z[k];
    z[j] = value;
  }
  for (Index j = p - 1; j >= 0; --j) {
    double value = z[j] * inverse_pivots_[j];
    for (Index k = p - 1; k > j; --k) value -= lower_(k, j) * z[k];
    v[j] = T(z[j] = value);
  }
}

template <class T>
void Cholesky<T>::whiten(Span<double> v) const {
  for (Index j = 0; j < v.size; ++j) {
    for (Index k = j + 1; k < v.size; ++k) v[k] -= lower_(k, j) * v[j];
    v[j] *= std::sqrt(inverse_pivots_[j]);
  }
}

template <class T>
void Cholesky<T>::unwhiten(Span<double> v) const {
  for (Index j = v.size - 1; j >= 0; --j) {
    double value = v[j] * std::sqrt(inverse_pivots_[j]);
    for (Index k = v.size - 1; k > j; --k) value -= lower_(k, j) * v[k];
    v[j] = value;
  }
}

template <class T>
Matrix<T> Cholesky<T>::root() const {
  using P = Pack<double>;
  const Index p = lower_.rows;
  // M = L^-1 has M L = I, which gives each column of M from those to its right.
  const Matrix<double> inverse(p, p);
  for (Index j = p - 1; j >= 0; --j) {
    for (Index i = j / kLanes<double> * kLanes<double>; i < p; i += kLanes<double>) {
      P column = select(P::lanes() == j - i, 1, 0);
      for (Index k = std::min(p, i + kLanes<double>) - 1; k > j; --k) {
        column -= inverse[k].pack(i) * lower_(k, j);
      }
      inverse[j].store(i, column);
    }
  }
  const auto scale = vector_of<double>(p, [&](Index i) { return sqrt(inverse_pivots_.pack(i)); });
  Matrix<T> result(p, p);
  for (Index j = 0; j < p; ++j) {
    for (Index i = j; i < p; ++i) result(i, j) = T(scale[i] * inverse(i, j));
  }
  return result;
}

template <class T>
void Cholesky<T>::leverages(Columns<T> x, Span<T> out) const {
  const Index p = lower_.rows;
  const Matrix<T> whitener = root(), rows(p, p, kUncleared);
  for (Index j = 0; j < p; ++j) {
    for (Index k = 0; k <= j; ++k) rows(k, j) = whitener(j, k);
  }
  for_runs<T>(x.rows, [&](Index i, auto count) {
    Pack<T> squares[count];
    for (Index j = 0; j < p; ++j) {
      Pack<T> whitened[count];
      combine_columns(x.slice(0, j + 1), rows[j].data, i, whitened);
      for (int a = 0; a < count; ++a) squares[a] += square(whitened[a]);
    }
    for (int a = 0; a < count; ++a) out.store(i + a * kLanes<T>, squares[a]);
  });
  clear_padding(out);
}

template <class T>
double Cholesky<T>::log_determinant() const {
  double total = 0;
  for (const double inverse : inverse_pivots_) total -= std::log(inverse);
  return total;
}

template void multiply(Columns<float>, Span<float>, Span<float>);
template void multiply(Columns<double>, Span<double>, Span<double>);
template void multiply_transposed(Columns<float>, Span<float>, Span<float>);
template void multiply_transposed(Columns<double>, Span<double>, Span<double>);
template Matrix<double> gram(Columns<float>, Span<float>);
template Matrix<double> gram(Columns<double>, Span<double>);
template class Cholesky<float>;
template class Cholesky<double>;

}  // namespace robust
