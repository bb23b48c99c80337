// The twins of `_ops/series/model.py` and `impute.py`.
#pragma once

#include "series_inputs.h"

namespace robust::series {

// Column t of `taps` and entry t of `intercepts` serve point t, and the last all later points.
template <class T>
struct Model {
  Index order;
  Matrix<T> taps;
  Vector<T> intercepts;

  Vector<T> filter(Span<T> series) const {
    const Extended<T> x(series, order);
    Vector<T> result = vector_of<T>(series.size, [&, last = taps[order]](Index i) {
      Pack<T> total;
      for (Index lag = 0; lag <= order; ++lag) total += last[lag] * x.pack(i - lag);
      return total;
    });
    for (Index t = 0; t < order; ++t) {
      result[t] = 0;
      for (Index lag = 0; lag <= t; ++lag) result[t] += taps(lag, t) * x[t - lag];
    }
    return result;
  }

  Vector<T> errors(Span<T> series) const {
    Vector<T> result = filter(series);
    for (Index t = 0; t < order; ++t) result[t] += intercepts[order] - intercepts[t];
    assign(result, [&, c = intercepts[order]](Index i) { return result.pack(i) - c; });
    return result;
  }

  Vector<T> gradient(Span<T> errors) const {
    const Extended<T> later(errors, order);
    for (Index t = 0; t < order; ++t) later[t] = 0;
    Vector<T> result = vector_of<T>(errors.size, [&, last = taps[order]](Index i) {
      Pack<T> total;
      for (Index lag = 0; lag <= order; ++lag) total += last[lag] * later.pack(i + lag);
      return total;
    });
    for (Index t = 0; t < order; ++t) {
      for (Index lag = 0; lag <= t; ++lag) result[t - lag] += taps(lag, t) * errors[t];
    }
    return result;
  }

  Vector<T> gradient_variance(Span<T> variances) const {
    const Model squared{order, Matrix<T>(order + 1, order + 1, kUncleared), {}};
    for (Index t = 0; t <= order; ++t) {
      assign(squared.taps[t], [&](Index j) { return square(taps[t].pack(j)); });
    }
    return squared.gradient(variances);
  }

  Vector<T> curvature(Index n) const {
    Vector<T> result = gradient_variance(full<T>(n, 1));
    assign(result, [&](Index i) { return positive(result.pack(i)); });
    return result;
  }
};

// The lower triangle of G(i, j), the sum of w[t] x[t - i] x[t - j] for lags up to p. Row p + 1 has
// the sums of w[t] x[t - j]. The first p weights must be 0.
//
// G(i + 1, j + 1) - G(i, j) is the same sum with the weights w[t + 1] - w[t], so only the points
// where the weights change cost a product of all lags.
template <class T>
Matrix<double> lag_products(Span<T> series, Span<T> weights, Index p) {
  constexpr int kAtOnce = 4;  // columns
  const Index n = series.size;
  const Extended<T> x(series, p + kAtOnce + kLanes<T>), w(weights, 1);
  Matrix<double> products(p + 2, p + 1);
  const auto weighted = vector_of<T>(n, [&](Index i) { return w.pack(i) * x.pack(i); });
  for (Index lag = 0; lag <= p; ++lag) {
    products(lag, 0) = sum_over(n, [&](Index i) { return weighted.pack(i) * x.pack(i - lag); });
  }
  products(p + 1, 0) = sum(weighted);

  const Vector<Index> times(n, kUncleared);
  const Vector<T> changes(n, kUncleared);
  Index count = 0;
  for_each_where<T>(
      n, [&](Index i) { return w.pack(i + 1) != w.pack(i); },
      [&](Index t) { times[count] = t, changes[count++] = w[t + 1] - w[t]; });
  for (Index j = 0; j < p; j += kAtOnce) {
    const Index columns = std::min<Index>(kAtOnce, p - j);
    // The lanes of a pack are the lags from `last` downwards.
    const Matrix<T> steps(p + kLanes<T>, kAtOnce, kUncleared);
    for (Index last = p - 1; last >= j; last -= kLanes<T>) {
      Pack<T> sums[kAtOnce];
      for (Index k = 0; k < count; ++k) {
        const Pack<T> lags = changes[k] * x.pack(times[k] - last);
        for (int c = 0; c < kAtOnce; ++c) sums[c] += lags * x[times[k] - j - c];
      }
      for (int c = 0; c < kAtOnce; ++c) steps[c].store(p - 1 - last, sums[c]);
    }
    for (Index c = 0; c < columns; ++c) {
      for (Index i = j + c; i < p; ++i) {
        products(i + 1, j + c + 1) = products(i, j + c) + steps(p - 1 - i, c);
      }
    }
  }
  for (Index j = 0, last = kLanes<T> - 1; j < p; last += kLanes<T>) {
    Pack<T> sums;
    for (Index k = 0; k < count; ++k) sums += changes[k] * x.pack(times[k] - last);
    for (; j < std::min(p, last + 1); ++j) {
      products(p + 1, j + 1) = products(p + 1, j) + sums[last - j];
    }
  }
  return products;
}

// An empty `scale` is constant, and an `order` of 0 is chosen.
template <class T>
Model<T> fit_model(Span<T> series, Span<T> trusted, T floor, const Options& options,
                   Span<T> scale = {}, Index order = 0) {
  const Index n = series.size, p = options.lags;
  if (p < 1 || p >= n || order < 0 || order > p) {
    throw std::invalid_argument("the number of lags does not suit the series");
  }
  const Vector<T> weights = copy_of(trusted);
  std::fill_n(weights.data, p, T(0));
  const double rows = std::max<double>(sum(weights), 2);
  if (scale.size) {
    assign(weights, [&](Index i) { return weights.pack(i) / square(scale.pack(i)); });
    const T factor = T(rows) / positive(sum(weights));
    assign(weights, [&](Index i) { return weights.pack(i) * factor; });
  }
  const Matrix<double> products = lag_products<T>(series, weights, p), design(p + 1, p + 1);
  const Vector<double> explained(p + 1), squares(p + 1);
  design(0, 0) = sum(weights), explained[0] = products(p + 1, 0);
  for (Index j = 1; j <= p; ++j) {
    design(j, 0) = products(p + 1, j), explained[j] = products(j, 0);
    for (Index i = j; i <= p; ++i) design(i, j) = products(i, j);
  }
  const Cholesky<T> factor(design);
  factor.whiten(explained);
  double left = products(0, 0);
  const double rounding = rows * square(floor) + std::pow(kEpsilon<T>, 0.7) * left;
  for (Index j = 0; j <= p; ++j) {
    left -= square(explained[j]);
    squares[j] = std::max<double>(std::max(left, rounding), positive(T(0)));
  }
  if (order == 0) {
    const double price = std::log(rows);
    const auto criterion = vector_of<double>(p + 1, [&](Index j) {
      const Pack<double> lags = j + Pack<double>::lanes();
      return select(options.rows_per_lag * lags > rows, kInfinity<double>,
                    rows * log(squares.pack(j)) + lags * price);
    });
    order =
        std::max<Index>(std::min_element(criterion.begin(), criterion.end()) - criterion.data, 1);
  }

  Model<T> model{order, Matrix<T>(order + 1, order + 1), Vector<T>(order + 1)};
  for (Index t = 0; t <= order; ++t) {
    const Vector<double> theta(t + 1);
    std::copy_n(explained.data, t + 1, theta.data);
    factor.unwhiten(theta);
    const double shrink = std::sqrt(squares[order] / squares[t]);
    model.intercepts[t] = T(shrink * theta[0]), model.taps(0, t) = T(shrink);
    for (Index lag = 1; lag <= t; ++lag) model.taps(lag, t) = T(-shrink * theta[lag]);
  }
  return model;
}

// Changes `filled`, which is also the start. An empty `target` is 0.
template <class T>
void impute(const Series<T>& series, const Model<T>& model, Span<T> filled, Span<T> wrong,
            Span<T> scale, const Options& options, Span<T> target = {}) {
  const Index n = series.n;
  const auto free =
      vector_of<T>(n, [&](Index i) { return max(wrong.pack(i), 1 - series.seen.pack(i)); });
  assign(filled,
         [&](Index i) { return select(free.pack(i) > 0, filled.pack(i), series.values.pack(i)); });
  if (sum(free) == 0) return;
  Pack<T> least = kInfinity<T>;
  for_packs<T>(
      n, [&](Index i, Mask<T> real) { least = min(least, select(real, scale.pack(i), least)); });
  const T tolerance = T(options.tolerance) * smallest(least);
  const Vector<T> errors = model.errors(filled);
  if (target.size) assign(errors, [&](Index i) { return errors.pack(i) - target.pack(i); });
  const Vector<T> scaling = model.curvature(n), slope = model.gradient(errors);
  assign(scaling, [&](Index i) { return free.pack(i) / scaling.pack(i); });
  const auto direction = vector_of<T>(n, [&](Index i) { return -slope.pack(i) * scaling.pack(i); });
  T size = -dot(direction, slope);
  for (Index step = 0; step < options.most_steps; ++step) {
    check_interrupt();
    const Vector<T> image = model.gradient(model.filter(direction));
    const T length = size / positive(dot(direction, image));
    assign(filled, [&](Index i) { return filled.pack(i) + length * direction.pack(i); });
    assign(slope, [&](Index i) { return slope.pack(i) + length * image.pack(i); });
    const T after = sum_over(n, [&](Index i) { return square(slope.pack(i)) * scaling.pack(i); });
    if (!(after > square(tolerance))) break;
    const T ratio = after / positive(std::exchange(size, after));
    assign(direction,
           [&](Index i) { return ratio * direction.pack(i) - slope.pack(i) * scaling.pack(i); });
  }
}

}  // namespace robust::series
