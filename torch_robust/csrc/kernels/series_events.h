// The twin of `_ops/series/events.py`.
#pragma once

#include "series_model.h"
#include "series_noise.h"

namespace robust::series {

template <class T>
struct Evidence {
  Vector<T> one_sided, two_sided, shock, shift, season, crowded, gradient, scale, variance;
};

template <class T>
Vector<T> shift_falls(const Model<T>& model, Span<T> errors, Span<T> gradient,
                      const Options& options) {
  const Index n = gradient.size, horizon = std::clamp<Index>(options.longest_run, 1, n);
  const Vector<T> of_level = model.filter(full<T>(n, 1)), g(n), curvature(n), reversed(n);
  const Extended<T> w(g, horizon);
  T step = 0, squares = 0, gradients = 0, products = 0;
  for (Index t = 0; t < n; ++t) {
    if (t <= model.order) step += model.taps(t, model.order);
    if (t < horizon) squares += square(step);
    reversed[n - 1 - t] = curvature[t] = squares;
    g[t] = gradients += gradient[t];
    w[t] = products += of_level[t] * errors[t];
  }
  std::fill_n(&w[n], horizon, products);
  return vector_of<T>(n, [&](Index i) {
    const Pack<T> t = i + Pack<T>::lanes(), before = g.pack(i) - w.pack(i - horizon);
    const Pack<T> after = w.pack(i + horizon - 1) - g.pack(i) + gradient.pack(i);
    return max(select(t + 1 < options.shortest_shift, 0, square(before) / curvature.pack(i)),
               select(n - t < options.shortest_shift, 0, square(after) / reversed.pack(i)));
  });
}

template <class T>
Evidence<T> weigh(const Series<T>& series, const Model<T>& model, Span<T> filled, Span<T> additive,
                  Span<T> last_scale, const Options& options) {
  const Index n = series.n;
  const Span<T> seen = series.seen;
  const Vector<T> errors = model.errors(filled), own = full<T>(n, 1);
  for (Index t = 0; t < model.order; ++t) own[t] = model.taps(0, t);
  const auto removed = [&](Index i) { return series.values.pack(i) - filled.pack(i); };
  const auto restored = vector_of<T>(
      n, [&](Index i) { return seen.pack(i) * (errors.pack(i) + own.pack(i) * removed(i)); });
  const auto weights = vector_of<T>(n, [&](Index i) {
    const Mask<T> clear = abs(restored.pack(i)) > T(options.clear) * last_scale.pack(i);
    return select(clear & (additive.pack(i) > 0), 0, series.untied.pack(i));
  });
  const T parameters = T(model.order + 1), spare = std::max(sum(weights) - parameters, T(1));
  const auto level = vector_of<T>(n, [&](Index i) { return filled.pack(i) - errors.pack(i); });

  Evidence<T> e;
  e.scale = local_scale<T>(restored, level, weights, series.floor, options);
  assign(e.scale, [&](Index i) { return e.scale.pack(i) * (1 + parameters / spare); });
  e.scale[0] = largest_between<T>(e.scale, 0, n);
  e.one_sided = vector_of<T>(n, [&](Index i) { return restored.pack(i) / e.scale.pack(i); });
  e.season = seasonal<T>(e.one_sided, seen, options);
  assign(errors, [&](Index i) { return errors.pack(i) * (1 - e.season.pack(i)); });
  e.gradient = model.gradient(errors);

  const Vector<T> curvature = model.curvature(n);
  e.variance =
      model.gradient_variance(vector_of<T>(n, [&](Index i) { return square(e.scale.pack(i)); }));
  assign(e.variance, [&](Index i) { return positive(e.variance.pack(i)) / curvature.pack(i); });
  e.crowded = window_sum<T>(
      vector_of<T>(n, [&](Index i) { return 1 - seen.pack(i) + additive.pack(i); }), 1);
  assign(e.crowded, [&](Index i) { return min(e.crowded.pack(i), additive.pack(i)); });
  e.two_sided = vector_of<T>(n, [&](Index i) {
    const Pack<T> c = curvature.pack(i), information = select(e.crowded.pack(i) > 0, min(c, 1), c);
    const Pack<T> size = removed(i) + e.gradient.pack(i) / c;
    return seen.pack(i) * size * sqrt(information / e.variance.pack(i));
  });
  e.shock = vector_of<T>(n, [&](Index i) { return square(restored.pack(i)) / e.variance.pack(i); });
  e.shift = shift_falls<T>(model, errors, e.gradient, options);
  assign(e.shift,
         [&](Index i) { return T(options.shift_share) * e.shift.pack(i) / e.variance.pack(i); });
  return e;
}

// The curvature of the sum of squares in an offset at each of two points, by their distance.
template <class T>
Vector<double> curvature_by_distance(const Model<T>& model, Index count) {
  const Span<T> taps = model.taps[model.order];
  Vector<double> result(count);
  for (Index distance = 0; distance < count; ++distance) {
    for (Index j = distance; j < taps.size; ++j) result[distance] += taps[j] * taps[j - distance];
  }
  return result;
}

template <class T>
Vector<T> runs(const Model<T>& model, const Evidence<T>& e, Span<T> onsets, Span<T> rivals, T cut,
               const Options& options) {
  const Index n = onsets.size, longest = std::max<Index>(options.longest_run, 1);
  const Index ragged = std::min(options.longest_ragged, longest);
  Vector<T> result(n);
  std::vector<Index> begins;
  for_each_where<T>(
      n, [&](Index i) { return onsets.pack(i) > 0; }, [&](Index t) { begins.push_back(t); });
  if (begins.empty()) return result;
  if (const Index most = n / longest + 3; Index(begins.size()) > most) {
    std::nth_element(begins.begin(), begins.begin() + most, begins.end(),
                     [&](Index a, Index b) { return onsets[a] > onsets[b]; });
    begins.resize(most);
  }
  const Vector<double> by_distance = curvature_by_distance(model, longest);
  const Matrix<double> curvatures(ragged, ragged);
  for (Index j = 0; j < ragged; ++j) {
    for (Index i = j; i < ragged; ++i) curvatures(i, j) = by_distance[i - j];
  }
  const Cholesky<T> factor(curvatures);
  const Extended<T> gradient(e.gradient, longest);
  const Vector<T> scores(n);
  const Vector<Index> lengths(n);
  for (const Index begin : begins) {
    const double unit = 1 / std::sqrt(e.variance[begin]);
    const Vector<double> whitened(ragged);
    for (Index k = 0; k < ragged; ++k) whitened[k] = unit * gradient[begin + k];
    factor.whiten(whitened);
    double total = 0, step = -by_distance[0], curvature = 0, ragged_score = cut, best = 0;
    for (Index length = 1; length <= std::min(longest, n - begin); ++length) {
      total += unit * gradient[begin + length - 1];
      curvature += step += 2 * by_distance[length - 1];
      const double offset = square(total / curvature);
      double score = offset > cut ? offset * curvature - options.run_price * length : 0;
      if (length <= ragged)
        score = std::max(score, ragged_score += square(whitened[length - 1]) - cut);
      const bool returns = begin + length < n || length < options.shortest_shift;
      if (length > 1 && returns && score > best) best = score, lengths[begin] = length;
    }
    const T rival =
        largest_between(rivals, begin - options.near, begin + lengths[begin] - 1 + options.near);
    scores[begin] = best * e.variance[begin] > rival ? T(best) : 0;
  }
  for (const Index begin : begins) {
    const T best = largest_between<T>(scores, begin - longest, begin + longest);
    if (scores[begin] > 2 * cut && scores[begin] >= best)
      std::fill_n(&result[begin], lengths[begin], T(1));
  }
  return result;
}

template <class T>
struct Events {
  Vector<T> wrong, shocks, shifts;
};

template <class T>
Events<T> new_events(const Model<T>& model, const Evidence<T>& e, Span<T> known, Span<T> candidates,
                     T cut, const Options& options) {
  const Index n = candidates.size, near = options.near;
  const Extended<T> beside(known, 1);
  const auto reading = vector_of<T>(n, [&](Index i) {
    return max(square(e.two_sided.pack(i)), e.shock.pack(i) * beside.pack(i + 1));
  });
  const auto best = vector_of<T>(n, [&](Index i) {
    const Pack<T> lasting = max(e.shock.pack(i), e.shift.pack(i)) - T(options.margin);
    return candidates.pack(i) * max(reading.pack(i), lasting);
  });
  const auto falls = vector_of<T>(n, [&](Index i) { return best.pack(i) * e.variance.pack(i); });
  Events<T> events{Vector<T>(n), Vector<T>(n), Vector<T>(n)};
  const Vector<T> onsets(n);
  const auto notable = [&](Index i) {
    return candidates.pack(i) * max(reading.pack(i), square(e.one_sided.pack(i))) >= cut;
  };
  for_each_where<T>(n, notable, [&](Index t) {
    const bool large = t > 0 && square(e.one_sided[t]) >= cut;
    if (large) onsets[t] = e.shock[t];
    if (falls[t] < largest_between<T>(falls, t - near, t + near)) return;
    if (reading[t] >= std::max(best[t], cut)) {
      events.wrong[t] = 1;
    } else if (large) {
      (e.shock[t] >= e.shift[t] ? events.shocks : events.shifts)[t] = 1;
    }
  });
  const Vector<T> in_run = runs<T>(model, e, onsets, falls, cut, options);
  const Vector<T> beside_run = window_sum<T>(in_run, near);
  assign(events.wrong, [&](Index i) {
    const Pack<T> alone = select(beside_run.pack(i) > 0, 0, events.wrong.pack(i));
    return max(alone, in_run.pack(i) * candidates.pack(i));
  });
  return events;
}

}  // namespace robust::series
