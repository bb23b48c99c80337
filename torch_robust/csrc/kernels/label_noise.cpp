// The twin of `_ops/label_noise.py`. Each lane of a pack is one row.
#include "kernel.h"

namespace robust {
namespace {

// The transition matrix is held by columns: column j has each class's chance of the label j.
template <class T>
struct Noise {
  Vector<T> sharpness, offsets;
  Matrix<T> transition;

  Noise towards(const Noise& other, T share) const {
    Noise result{copy_of(sharpness), copy_of(offsets), copy_of(transition)};
    const auto move = [=](Span<T> from, Span<T> to) {
      assign(from, [=](Index j) { return from.pack(j) + share * (to.pack(j) - from.pack(j)); });
    };
    move(result.sharpness, other.sharpness);
    move(result.offsets, other.offsets);
    for (Index j = 0; j < transition.columns; ++j) move(result.transition[j], other.transition[j]);
    return result;
  }
};

// Sums over the rows. The slopes are those in the m sharpnesses, and then in the amount of noise.
template <class T>
struct Sums {
  double likelihood = 0;
  Matrix<T> counts;
  std::vector<Pack<T>> slopes, products, pull, own, shared;

  Sums(Index m, Index k)
      : counts(k, k),
        slopes(m + 1),
        products(square(m + 1)),
        pull(k),
        own(k),
        shared(k * (m + 1)) {}
};

template <class T>
struct Likelihood {
  In<T, 3> scores;
  In<Index, 1> labels;
  Vector<T> weights;
  T ridge;
  Index m = scores.size(0), k = scores.size(1), n = scores.size(2);

  Sums<T> at(const Noise<T>& model) const {
    using P = Pack<T>;
    constexpr Index lanes = kLanes<T>;
    Sums<T> sums(m, k);
    sums.likelihood = -ridge * dot(model.sharpness, model.sharpness) / 2;
    sums.likelihood -= ridge * dot(model.offsets, model.offsets) / 2;
    for (Index c = 0; c < k; ++c) sums.pull[c] = select(P::first(1), -ridge * model.offsets[c], 0);
    for (Index a = 0; a < m; ++a)
      sums.slopes[a] = select(P::first(1), -ridge * model.sharpness[a], 0);
    std::vector<P> score(k * m), prior(k), slopes(m + 1);
    const Matrix<T> truth(lanes, k);  // first the chance of the label, under each class
    for (Index i = 0; i < n; i += lanes) {
      const Index real = std::min(lanes, n - i);
      const P weight = weights.pack(i);
      if (!any(weight > 0)) continue;
      P top = -kInfinity<T>, total, chance, own;
      for (Index c = 0; c < k; ++c) {
        prior[c] = model.offsets[c];
        for (Index a = 0; a < m; ++a) {
          score[c * m + a] = P::load_first(&scores(a, c, i), real);
          prior[c] += model.sharpness[a] * score[c * m + a];
        }
        top = max(top, prior[c]);
      }
      for (Index c = 0; c < k; ++c) total += prior[c] = exp(prior[c] - top);
      T of_label[lanes] = {};
      for (Index lane = 0; lane < real; ++lane) {
        const Span<T> chances = model.transition[labels(i + lane)];
        for (Index c = 0; c < k; ++c) truth(lane, c) = chances[c];
        of_label[lane] = prior[labels(i + lane)][lane];
      }
      total = 1 / total;
      own = max(P::load(of_label) * total, 1e-12);
      for (Index c = 0; c < k; ++c) {
        prior[c] = max(prior[c] * total, 1e-12);
        chance += prior[c] * truth[c].pack(0);
      }
      chance = max(chance, positive(T(0)));
      sums.likelihood += sum(weight * log(chance));

      const P inverse = 1 / chance;
      std::fill(slopes.begin(), slopes.end(), P());
      slopes[m] = 1 - own * inverse;
      for (Index c = 0; c < k; ++c) {
        const P posterior = prior[c] * truth[c].pack(0) * inverse;
        truth[c].store(0, posterior * weight);
        prior[c] = posterior - prior[c];  // from here on, the slope in the class's offset
        for (Index a = 0; a < m; ++a) slopes[a] += prior[c] * score[c * m + a];
      }
      for (Index lane = 0; lane < real; ++lane) {
        const Span<T> counts = sums.counts[labels(i + lane)];
        for (Index c = 0; c < k; ++c) counts[c] += truth(lane, c);
      }
      for (Index c = 0; c < k; ++c) {
        const P weighted = weight * prior[c];
        sums.pull[c] += weighted;
        sums.own[c] += weighted * prior[c];
        for (Index a = 0; a <= m; ++a) sums.shared[c * (m + 1) + a] += weighted * slopes[a];
      }
      for (Index a = 0; a <= m; ++a) {
        sums.slopes[a] += weight * slopes[a];
        for (Index b = 0; b <= a; ++b)
          sums.products[a * (m + 1) + b] += weight * slopes[a] * slopes[b];
      }
    }
    return sums;
  }
};

template <class T>
Vector<T> row_sums(Columns<T> matrix) {
  Vector<T> sums(matrix.rows);
  for (Index j = 0; j < matrix.columns; ++j) {
    assign(sums, [&](Index c) { return sums.pack(c) + matrix[j].pack(c); });
  }
  return sums;
}

template <class T>
Matrix<T> pooled_rates(Columns<T> counts, Span<T> sizes, const Settings& settings) {
  const Index k = counts.rows,
              poolings = k > settings["few_classes"] ? Index(settings["poolings"]) : 0;
  const T excess = settings["pair_excess"], least = settings["least_rate"];
  T base = 0;
  Vector<T> limit = vector_of<T>(k, [&](Index) { return Pack<T>(poolings ? kInfinity<T> : -1); });
  for (Index pooling = 0; pooling < poolings; ++pooling) {
    double wrong = 0, exposed = 0;
    for (Index j = 0; j < k; ++j) {
      const auto if_common = [&](Span<T> values) {
        return sum_over(k, [&](Index c) {
          const Mask<T> off = Pack<T>::lanes() + c != j;
          return select(off & (counts[j].pack(c) <= limit.pack(c)), values.pack(c), 0);
        });
      };
      wrong += if_common(counts[j]);
      exposed += if_common(sizes);
    }
    base = wrong / positive(exposed);
    assign(limit,
           [&](Index c) { return base * sizes.pack(c) + excess * sqrt(base * sizes.pack(c) + 1); });
  }
  Matrix<T> rates(k, k);
  for (Index j = 0; j < k; ++j) {
    assign(rates[j], [&](Index c) {
      const Pack<T> count = counts[j].pack(c);
      return max(select(count <= limit.pack(c), base, count / sizes.pack(c)), least);
    });
    rates(j, j) = 0;
  }
  return rates;
}

// The transition matrix after a round, whose amount of noise is `factor` times the old one's.
template <class T>
Matrix<T> next_transition(Columns<T> old, Columns<T> counts, T factor, bool pattern,
                          const Settings& settings) {
  const Index k = old.rows;
  Matrix<T> rates = copy_of(old);
  for (Index c = 0; c < k; ++c) rates(c, c) = 0;
  if (pattern) {
    const Vector<T> sizes = row_sums(counts);
    assign(sizes, [&](Index c) { return max(sizes.pack(c), positive(T(0))); });
    factor *= dot(row_sums(rates), sizes);
    rates = pooled_rates(counts, sizes, settings);
    factor /= positive(dot(row_sums(rates), sizes));
  }
  const Vector<T> wrong = row_sums(rates);
  const T most_odds = settings["most_odds"];
  const auto factors = vector_of<T>(k, [&](Index c) {
    Pack<T> commonest;
    for (Index j = 0; j < k; ++j) commonest = max(commonest, rates[j].pack(c));
    return factor / max(factor * (wrong.pack(c) + commonest / most_odds), 1);
  });
  for (Index j = 0; j < k; ++j) {
    assign(rates[j], [&](Index c) { return rates[j].pack(c) * factors.pack(c); });
    rates(j, j) = 1 - wrong[j] * factors[j];
  }
  return rates;
}

// The model that a whole round leads to. Sets the relative standard error of the amount of noise.
template <class T>
Noise<T> proposal(const Noise<T>& old, const Sums<T>& sums, In<T, 1> least, In<bool, 1> learns,
                  const Settings& settings, T& error) {
  const Index m = old.sharpness.size, k = old.offsets.size;
  const Vector<double> free(m + 1), move(m + 1), own(k), pull(k), last(m + 1);
  const Matrix<double> information(m + 1, m + 1), shared(k, m + 1);
  for (Index a = 0; a < m; ++a)
    free[a] = old.sharpness[a] > least(a) + settings["on_bound"] || sum(sums.slopes[a]) > 0;
  free[m] = learns(0);
  for (Index c = 0; c < k; ++c) {
    own[c] = 2 * sum(sums.own[c]) + 1;
    pull[c] = sum(sums.pull[c]);
    for (Index a = 0; a <= m; ++a) shared(c, a) = free[a] * sum(sums.shared[c * (m + 1) + a]);
  }
  for (Index a = 0; a <= m; ++a) {
    const auto scaled =
        vector_of<double>(k, [&](Index c) { return shared[a].pack(c) / own.pack(c); });
    move[a] = free[a] * sum(sums.slopes[a]) - dot(scaled, pull);
    for (Index b = 0; b <= a; ++b) {
      information(a, b) = free[a] * free[b] * sum(sums.products[a * (m + 1) + b]) -
                          dot(scaled, shared[b]) + (a == b);
    }
  }
  const Cholesky<double> factor(information);
  factor.solve(move);
  last[m] = 1;
  factor.solve(last);
  error = std::sqrt(std::abs(last[m]));

  const double longest = settings["longest"], size = std::max<double>(sum(old.sharpness), 0.1);
  double excess = std::max(std::abs(move[m]), longest);
  for (Index a = 0; a < m; ++a) excess = std::max(excess, std::abs(move[a]) / size);
  for (Index c = 0; c < k; ++c) {
    for (Index a = 0; a <= m; ++a) pull[c] -= shared(c, a) * move[a];
    excess = std::max(excess, std::abs(pull[c] / own[c]) / 2);
  }
  const double length = longest / excess;
  Noise<T> next{
      copy_of(old.sharpness), copy_of(old.offsets),
      next_transition(old.transition, sums.counts, T(1 + length * move[m]), learns(1), settings)};
  for (Index a = 0; a < m; ++a) {
    next.sharpness[a] = std::max<T>(old.sharpness[a] + length * move[a], least(a));
  }
  for (Index c = 0; c < k; ++c) next.offsets[c] += length * pull[c] / own[c];
  return next;
}

template <class T>
void copy_transposed(Columns<T> from, Out<T, 2> to) {
  for (Index c = 0; c < from.rows; ++c) {
    for (Index j = 0; j < from.columns; ++j) to(c, j) = from(c, j);
  }
}

template <class T>
void label_noise(In<T, 3> scores, In<Index, 1> labels, In<T, 1> weights, In<T, 1> least,
                 In<T, 1> first_sharpness, In<T, 1> first_offsets, In<T, 2> first_transition,
                 In<bool, 1> learns, const Settings& settings, Out<T, 1> sharpness,
                 Out<T, 1> offsets, Out<T, 2> transition, Out<T> likelihood, Out<T, 2> counts,
                 Out<T> error, Out<bool> converged, Out<Index> n_iter) {
  const Likelihood<T> rows{scores, labels, load(weights), T(settings["ridge"])};
  if (scores.strides[2] != 1 && rows.n > 1)
    throw std::invalid_argument("scores must run along rows");
  for (Index i = 0; i < rows.n; ++i) {
    if (labels(i) < 0 || labels(i) >= rows.k) throw std::invalid_argument("a label is not a class");
  }
  const double enough = settings["tol"] + settings["row_tol"] * sum(rows.weights);
  Noise<T> model{load(first_sharpness), load(first_offsets), load_design(first_transition)};
  Sums<T> sums = rows.at(model);
  Noise<T> goal = proposal(model, sums, least, learns, settings, error());
  for (T damping = 1; !converged() && n_iter() < settings["most_rounds"]; ++n_iter()) {
    check_interrupt();
    Noise<T> next = model.towards(goal, damping);
    Sums<T> next_sums = rows.at(next);
    const double gain = next_sums.likelihood - sums.likelihood;
    converged() = !(std::abs(gain) > enough);
    damping = gain >= 0 ? 1 : damping / 2;
    if (!(gain >= 0)) continue;
    model = std::move(next);
    sums = std::move(next_sums);
    goal = proposal(model, sums, least, learns, settings, error());
  }
  copy(model.sharpness, sharpness);
  copy(model.offsets, offsets);
  copy_transposed(model.transition, transition);
  copy_transposed(sums.counts, counts);
  likelihood() = sums.likelihood;
}
KERNEL(label_noise,
       "scores[m,k,n] labels[n] weights[n] least[m] first_sharpness[m] first_offsets[k]"
       " first_transition[k,k] learns[2] settings -> sharpness[m] offsets[k] transition[k,k]"
       " likelihood[] counts[k,k] error[] converged[] n_iter[]");

}  // namespace
}  // namespace robust
