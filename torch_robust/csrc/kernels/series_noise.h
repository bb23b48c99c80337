// The twin of `_ops/series/noise.py`.
#pragma once

#include "series_inputs.h"

namespace robust::series {

// `shares` are weights that sum to 1.
template <class T>
void centre(Span<T> values, Span<T> shares) {
  assign(values, [&, mean = dot(values, shares)](Index i) { return values.pack(i) - mean; });
}

// The sum over the `reach` points on either side, without the point itself.
template <class T>
Vector<T> window_sum(Span<T> values, Index reach) {
  const Extended<T> v(values, reach);
  return vector_of<T>(values.size, [&](Index i) {
    Pack<T> before, after;
    for (Index step = 1; step <= reach; ++step)
      before += v.pack(i - step), after += v.pack(i + step);
    return before + after;
  });
}

template <class T>
T robust_scale(Span<T> sizes, T mean_log, Span<T> shares, const Options& options) {
  T scale = T(options.winsor) * std::exp(mean_log);
  for (int round = 0; round < 4; ++round) {
    const T cap = T(options.winsor) * scale;
    scale = sum_over(sizes.size, [&](Index i) { return shares.pack(i) * min(sizes.pack(i), cap); });
    scale /= T(options.winsorised_mean);
  }
  return scale;
}

template <class T>
Vector<T> local_scale(Span<T> errors, Span<T> level, Span<T> weights, T floor,
                      const Options& options) {
  const Index n = errors.size;
  const T share = 1 / positive(sum(weights));
  const auto shares = vector_of<T>(n, [&](Index i) { return weights.pack(i) * share; });
  const auto sizes = vector_of<T>(n, [&](Index i) { return max(abs(errors.pack(i)), floor); });
  const auto logs = vector_of<T>(n, [&](Index i) { return log(sizes.pack(i)); });
  const T mean_log = dot(logs, shares);
  const T overall = std::max(robust_scale<T>(sizes, mean_log, shares, options), floor);
  const Vector<T> neighbours = window_sum(weights, options.reach), cross(3);
  const Matrix<T> design(n, 3, kUncleared);
  assign(design[1], [&](Index i) { return level.pack(i) / sqrt(1 + square(level.pack(i))); });
  assign(design[2], [&](Index i) { return i + Pack<T>::lanes(); });
  centre<T>(design[1], shares), centre<T>(design[2], shares);

  Vector<T> scale = full(n, overall), fitted = full(n, std::log(overall));
  const T widest = T(2 * std::log(options.wide_range));
  for (const double range : {options.wide_range, options.close_range}) {
    const auto response = vector_of<T>(n, [&, limit = T(std::log(range))](Index i) {
      return clamp(logs.pack(i), fitted.pack(i) - limit, fitted.pack(i) + limit);
    });
    centre<T>(response, shares);
    assign(response, [&](Index i) { return response.pack(i) * weights.pack(i); });
    const Vector<T> nearby = window_sum<T>(response, options.reach);
    assign(design[0], [&](Index i) { return nearby.pack(i) / (neighbours.pack(i) + 1); });
    centre<T>(design[0], shares);
    multiply_transposed(design, response, cross);
    const Vector<T> slopes = copy_of(cross);
    Cholesky<T>(gram(design, weights)).solve(slopes);
    const T chi_squared = dot(slopes, cross) / positive(share * dot(response, response));
    const T shrink = 1 - T(options.shrinkage) / positive(chi_squared);
    if (!(shrink > 0)) {
      scale = full(n, overall), fitted = full(n, std::log(overall));
      continue;
    }
    multiply(design, slopes, fitted);
    assign(fitted, [&](Index i) { return clamp(shrink * fitted.pack(i), -widest, widest); });
    const auto shape = vector_of<T>(n, [&](Index i) { return exp(fitted.pack(i)); });
    const auto relative = vector_of<T>(n, [&](Index i) { return sizes.pack(i) / shape.pack(i); });
    const T unit = robust_scale<T>(relative, mean_log - dot(fitted, shares), shares, options);
    assign(scale, [&](Index i) { return max(unit * shape.pack(i), floor); });
    assign(fitted, [&, base = std::log(unit), least = std::log(floor)](Index i) {
      return max(fitted.pack(i) + base, least);
    });
  }
  return scale;
}

// Few points are large, so their pairs cost less than the Fourier transforms of the definition.
template <class T>
Index period_of(Span<T> excess, Index longest, const Options& options) {
  const Vector<Index> times(excess.size, kUncleared);
  const Vector<T> products(longest + 2), agreement(longest - 1);
  Index count = 0;
  for_each_where<T>(
      excess.size, [&](Index i) { return excess.pack(i) != 0; },
      [&](Index t) { times[count++] = t; });
  for (Index a = 0; a < count; ++a) {
    const Index first = times[a];
    const T value = excess[first];
    for (Index b = a + 1; b < count && times[b] - first <= longest + 1; ++b) {
      products[times[b] - first] += value * excess[times[b]];
    }
  }
  for (Index lag = 2; lag <= longest; ++lag) {
    agreement[lag - 2] = 2 * products[lag] - products[lag - 1] - products[lag + 1];
  }
  const Index best = 2 + (std::max_element(agreement.begin(), agreement.end()) - agreement.begin());
  for (Index lag = 2; 2 * lag <= best; ++lag) {
    if (agreement[lag - 2] > options.divisor_share * agreement[best - 2] && best % lag == 0)
      return lag;
  }
  return best;
}

template <class T>
Vector<T> seasonal(Span<T> scores, Span<T> seen, const Options& options) {
  const Index n = scores.size, fewest = std::max<Index>(options.fewest_cycles, 2);
  const Index longest = std::min(n / (fewest - 1), options.longest_period);
  Vector<T> result(n);
  if (n < 2 * fewest || longest < 2) return result;
  const T notable = T(options.notable);
  const auto excess = vector_of<T>(n, [&](Index i) {
    return seen.pack(i) *
           copysign(clamp(abs(scores.pack(i)) - notable, 0, notable), scores.pack(i));
  });
  const Index period = period_of<T>(excess, longest, options);

  const Vector<double> cycles(period), ups(period), downs(period);
  for (Index first = 0; first < n; first += period) {
    for (Index k = 0; k < std::min(period, n - first); ++k) {
      cycles[k] += seen[first + k];
      ups[k] += excess[first + k] > 0, downs[k] += excess[first + k] < 0;
    }
  }
  double total = 0, up = 0, down = 0;
  for (Index j = 0; j < period; ++j) {
    const bool ordinary = std::abs(ups[j] - downs[j]) < std::max<double>(cycles[j] / 2, fewest);
    if (ordinary) total += cycles[j], up += ups[j], down += downs[j];
  }
  for (Index j = 0; j < period; ++j) {
    const double sign = ups[j] > downs[j] ? 1 : -1, k = sign * (ups[j] - downs[j]), m = cycles[j];
    if (k < fewest) continue;
    const double chance =
        std::max((sign > 0 ? up : down) / positive(total), options.notable_chance);
    const double ratio = k * std::log(k / (m * chance)) +
                         (k < m ? (m - k) * std::log((m - k) / (m * (1 - chance))) : 0);
    if (!(k > m * chance && ratio > options.season_margin + 2 * std::log(period))) continue;
    double logs = 0;
    for (Index t = j; t < n; t += period)
      logs += excess[t] != 0 ? std::log(std::abs(scores[t])) : 0;
    const double limit = options.seasonal_range * std::exp(logs / (ups[j] + downs[j]));
    for (Index t = j; t < n; t += period)
      result[t] = sign * excess[t] > 0 && sign * scores[t] < limit;
  }
  return result;
}

}  // namespace robust::series
