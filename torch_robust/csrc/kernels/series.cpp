// The twins of `_ops/series/first_guess.py`, `search.py` and `gaps.py`, and the operators of
// `model.py`.
#include "series_events.h"

namespace robust {
namespace {

using namespace series;

// The series is mirrored at its ends.
template <class T>
Vector<T> running_median(Span<T> values, Index reach) {
  const Index n = values.size;
  if (reach >= n) throw std::invalid_argument("the series is too short for its running median");
  const Extended<T> x(values, reach);
  for (Index k = 1; k <= reach; ++k) x[-k] = x[k], x[n - 1 + k] = x[n - 1 - k];
  std::vector<Pack<T>> least(reach + 1);  // the lower half of a window, in order
  return vector_of<T>(n, [&](Index i) {
    std::fill(least.begin(), least.end(), kInfinity<T>);
    for (Index k = -reach; k <= reach; ++k) {
      Pack<T> next = x.pack(i + k);
      for (Pack<T>& held : least) next = max(next, std::exchange(held, min(held, next)));
    }
    return least.back();
  });
}

template <class T>
void first_guess(In<T, 1> values, In<bool, 1> seen, In<bool, 1> untied, In<T> floor, In<T> cutoff,
                 const Settings& settings, Out<T, 1> smoothed, Out<bool, 1> trusted,
                 Out<bool, 1> additive, Out<T, 1> scale_out) {
  const Series<T> series(values, seen, untied, floor, cutoff);
  const Options options{settings};
  const Index n = series.n;
  const Span<T> x = series.values;
  const Vector<T> level = running_median(x, options.median_reach), into(n), out(n), stuck(n);
  for (Index t = 1; t < n; ++t) into[t] = x[t] != x[t - 1] ? x[t] - x[t - 1] : into[t - 1];
  for (Index t = n - 2; t >= 0; --t) out[t] = x[t + 1] != x[t] ? x[t + 1] - x[t] : out[t + 1];
  const auto smaller =
      vector_of<T>(n, [&](Index i) { return min(abs(into.pack(i)), abs(out.pack(i))); });
  const Vector<T> scale = local_scale<T>(smaller, level, series.untied, series.floor, options);
  const auto spike = vector_of<T>(n, [&](Index i) {
    const Mask<T> large = smaller.pack(i) > T(options.gross) * scale.pack(i);
    return select<T>(large & (into.pack(i) * out.pack(i) < 0), 1, 0);
  });
  for_each_where<T>(
      n, [&](Index i) { return spike.pack(i) > 0; },
      [&](Index t) {
        const bool tied = t == 0 || t == n - 1 || x[t] == x[t - 1] || x[t] == x[t + 1];
        if (tied && 2 * x[t] * into[t] > square(smaller[t]))
          stuck[t] = 1, level[t] = x[t] - into[t];
      });

  const auto scores =
      vector_of<T>(n, [&](Index i) { return (x.pack(i) - level.pack(i)) / scale.pack(i); });
  const Vector<T> far = seasonal<T>(scores, series.seen, options);
  assign(far, [&](Index i) {
    return select(abs(scores.pack(i)) > T(options.gross), series.seen.pack(i) * (1 - far.pack(i)),
                  0);
  });
  copy(x, smoothed), copy(series.seen, trusted), copy(scale, scale_out);
  for_each_where<T>(
      n, [&](Index i) { return far.pack(i) > 0; },
      [&](Index t) {
        const bool alone = (t == 0 || far[t - 1] == 0) && (t == n - 1 || far[t + 1] == 0);
        smoothed(t) = level[t], trusted(t) = false;
        additive(t) = stuck[t] > 0 || (spike[t] > 0 && alone);
      });
}
KERNEL(first_guess,
       "values[n] seen[n] untied[n] floor[] cutoff[] settings -> smoothed[n] trusted[n] "
       "additive[n] scale[n]");

template <class T>
void search_series(In<T, 1> values, In<bool, 1> seen, In<bool, 1> untied, In<T> floor, In<T> cutoff,
                   In<T, 1> smoothed, In<bool, 1> first_trusted, In<bool, 1> first_additive,
                   In<T, 1> first_scale, In<Index> order, const Settings& settings,
                   Out<T, 1> filled_out, Out<bool, 1> additive_out, Out<bool, 1> shocks_out,
                   Out<bool, 1> explained, Out<T, 1> scores_out, Out<T, 1> echo,
                   Out<T, 1> scale_out, Out<Index> rounds, Out<bool> converged) {
  const Series<T> series(values, seen, untied, floor, cutoff);
  const Options options{settings};
  const Index n = series.n;
  const Vector<T> filled = load(smoothed), trusted = load_as<T>(first_trusted);
  Vector<T> old = load_as<T>(first_additive), old_scale = load(first_scale);
  Model<T> model = fit_model<T>(filled, trusted, series.floor, options, {}, order ? order() : 0);
  while (true) {
    check_interrupt();
    impute<T>(series, model, filled, old, old_scale, options);
    Evidence<T> e = weigh<T>(series, model, filled, old, old_scale, options);
    const auto candidates = vector_of<T>(n, [&](Index i) {
      return series.seen.pack(i) * (1 - old.pack(i)) * (1 - e.season.pack(i));
    });
    Vector<T> additive = vector_of<T>(n, [&](Index i) {
      const Pack<T> rival = (e.shock.pack(i) - T(options.margin)) * (1 - e.crowded.pack(i));
      const Mask<T> stays = square(e.two_sided.pack(i)) >= max(rival, series.cut);
      return select(stays, old.pack(i) * (1 - e.season.pack(i)), 0);
    });
    const Events<T> events = new_events<T>(model, e, additive, candidates, series.cut, options);
    if (rounds()++ < options.open_rounds) {
      assign(additive, [&](Index i) { return additive.pack(i) + events.wrong.pack(i); });
    }
    impute<T>(series, model, filled, additive, e.scale, options);
    const auto shocks =
        vector_of<T>(n, [&](Index i) { return events.shocks.pack(i) * (1 - additive.pack(i)); });
    const auto scores = vector_of<T>(n, [&](Index i) {
      return select(additive.pack(i) > 0, e.two_sided.pack(i), e.one_sided.pack(i));
    });
    const T change = sum_over(n, [&](Index i) {
      return select(additive.pack(i) != old.pack(i), max(square(scores.pack(i)), series.cut), 0);
    });
    converged() = change < options.settled * sum(series.seen) && 2 * sum(e.scale) > sum(old_scale);
    if (converged() || rounds() >= options.most_rounds) {
      copy(filled, filled_out), copy(additive, additive_out), copy(shocks, shocks_out);
      copy(scores, scores_out), copy(e.scale, scale_out);
      for (Index t = 0; t < n; ++t) {
        explained(t) = e.season[t] > 0 || events.shifts[t] > additive[t];
        if (additive[t] > e.crowded[t]) echo(t) = std::max(square(scores[t]) - e.shock[t], T(0));
      }
      return;
    }
    assign(trusted,
           [&](Index i) { return series.seen.pack(i) - additive.pack(i) - shocks.pack(i); });
    model = fit_model<T>(filled, trusted, series.floor, options, e.scale);
    old = std::move(additive), old_scale = std::move(e.scale);
  }
}
KERNEL(search_series,
       "values[n] seen[n] untied[n] floor[] cutoff[] smoothed[n] trusted[n] additive[n] scale[n] "
       "order[]? settings -> filled[n] additive[n] shocks[n] explained[n] scores[n] echo[n] "
       "scale[n] rounds[] converged[]");

template <class T>
void choose_order(In<T, 1> series, In<bool, 1> trusted, In<T> floor, const Settings& settings,
                  Out<Index> order) {
  order() = fit_model<T>(load(series), load_as<T>(trusted), floor(), Options{settings}).order;
}
KERNEL(choose_order, "series[n] trusted[n] floor[] settings -> order[]");

template <class T>
void fill_in(In<T, 1> values, In<bool, 1> seen, In<bool, 1> untied, In<T> floor, In<T> cutoff,
             In<T, 1> start, In<bool, 1> is_additive, In<bool, 1> is_shock, In<T, 1> scales,
             const Settings& settings, Out<T, 1> cleaned) {
  const Series<T> series(values, seen, untied, floor, cutoff);
  const Options options{settings};
  const Vector<T> filled = load(start), scale = load(scales);
  const Vector<T> additive = load_as<T>(is_additive), shocks = load_as<T>(is_shock);
  const auto right = [&](Index i) { return series.seen.pack(i) > additive.pack(i); };
  assign(filled, [&](Index i) { return select(right(i), series.values.pack(i), filled.pack(i)); });
  if (sum_over(series.n, [&](Index i) { return select<T>(right(i), 0, 1); }) > 0) {
    const auto trusted =
        vector_of<T>(series.n, [&](Index i) { return select(right(i), 1 - shocks.pack(i), 0); });
    const Model<T> model = fit_model<T>(filled, trusted, series.floor, options, scale);
    impute<T>(series, model, filled, additive, scale, options);
  }
  copy(filled, cleaned);
}
KERNEL(fill_in,
       "values[n] seen[n] untied[n] floor[] cutoff[] filled[n] additive[n] shocks[n] scale[n] "
       "settings -> cleaned[n]");

template <class T>
void draw_gaps(In<T, 1> values, In<bool, 1> seen, In<bool, 1> untied, In<T> floor, In<T> cutoff,
               In<bool, 1> is_additive, In<bool, 1> is_trusted, In<T, 1> scales, In<T, 1> noises,
               In<T, 1> start, const Settings& settings, Out<T, 1> drawn) {
  const Series<T> series(values, seen, untied, floor, cutoff);
  const Options options{settings};
  const Vector<T> filled = load(start), scale = load(scales), noise = load(noises);
  const Vector<T> additive = load_as<T>(is_additive), trusted = load_as<T>(is_trusted);
  T old = kInfinity<T>;
  for (Index round = 0; round < options.most_rounds; ++round) {
    const Model<T> model = fit_model<T>(filled, trusted, series.floor, options, scale);
    const Vector<T> errors = model.errors(filled);
    const T squares = sum_over(series.n, [&](Index i) {
      return trusted.pack(i) * square(errors.pack(i) / scale.pack(i));
    });
    const T size = std::sqrt(squares / std::max<T>(sum(trusted) - model.order - 1, 1));
    const auto target =
        vector_of<T>(series.n, [&](Index i) { return size * scale.pack(i) * noise.pack(i); });
    impute<T>(series, model, filled, additive, scale, options, target);
    if (!(size < (1 - options.tolerance) * std::exchange(old, size))) break;
  }
  copy(filled, drawn);
}
KERNEL(draw_gaps,
       "values[n] seen[n] untied[n] floor[] cutoff[] additive[n] trusted[n] scale[n] noise[n] "
       "start[n] settings -> drawn[n]");

}  // namespace
}  // namespace robust
