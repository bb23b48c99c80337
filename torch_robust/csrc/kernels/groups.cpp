// The twin of `_ops/groups.py`. The standardised rows are in single precision.
#include "kernel.h"

namespace robust {
namespace {

using P = Pack<float>;
using Floats = Span<float>;
using Block = Columns<float>;

constexpr Index kAtOnce = 32;  // columns that are standardised at a time
constexpr int kVectors = 4;    // a tile's twelve sums and its operands fit in sixteen registers
constexpr int kAcross = 3;

struct Limits {
  Index power_steps, least_seeds, bins;
  float rows_per_seed, width, strays, fringe, least_rows, enough_rows, enough_share, most_share;
  float isolated, habit, wider;

  explicit Limits(const Settings& s)
      : power_steps(Index(s["power_steps"])),
        least_seeds(Index(s["least_seeds"])),
        bins(Index(s["bins"])),
        rows_per_seed(s["rows_per_seed"]),
        width(s["width"]),
        strays(s["strays"]),
        fringe(s["fringe"]),
        least_rows(s["least_rows"]),
        enough_rows(s["enough_rows"]),
        enough_share(s["enough_share"]),
        most_share(s["most_share"]),
        isolated(s["isolated"]),
        habit(s["habit"]),
        wider(s["wider"]) {
    if (bins < 1 || least_seeds < 1) throw std::invalid_argument("no bins or no seeds");
  }
};

// Z V, where V has one column for each vector.
Matrix<float> project(Block z, Block vectors) {
  Matrix<float> result(z.rows, vectors.columns);
  const Index last = (z.rows - 1) / kLanes<float> * kLanes<float>;
  for (Index i = 0; i < z.rows; i += kAcross * kLanes<float>) {
    Index rows[kAcross];
    for (int b = 0; b < kAcross; ++b) rows[b] = std::min(i + b * kLanes<float>, last);
    for (Index s = 0; s < vectors.columns; s += kVectors) {
      Index which[kVectors];
      for (int a = 0; a < kVectors; ++a) which[a] = std::min(s + a, vectors.columns - 1);
      P sums[kVectors][kAcross];
      for (Index j = 0; j < z.columns; ++j) {
        for (int a = 0; a < kVectors; ++a) {
          for (int b = 0; b < kAcross; ++b) sums[a][b] += z[j].pack(rows[b]) * vectors(j, which[a]);
        }
      }
      for (int a = 0; a < kVectors; ++a) {
        for (int b = 0; b < kAcross; ++b) result[which[a]].store(rows[b], sums[a][b]);
      }
    }
  }
  return result;
}

// Z' V, where V has one column for each set of row weights.
Matrix<float> combine(Block z, Block weights) {
  Matrix<float> result(z.columns, weights.columns);
  for (Index j = 0; j < z.columns; j += kAcross) {
    Index columns[kAcross];
    for (int b = 0; b < kAcross; ++b) columns[b] = std::min(j + b, z.columns - 1);
    for (Index s = 0; s < weights.columns; s += kVectors) {
      Index which[kVectors];
      for (int a = 0; a < kVectors; ++a) which[a] = std::min(s + a, weights.columns - 1);
      P sums[kVectors][kAcross];
      for (Index i = 0; i < z.rows; i += kLanes<float>) {
        for (int a = 0; a < kVectors; ++a) {
          for (int b = 0; b < kAcross; ++b)
            sums[a][b] += z[columns[b]].pack(i) * weights[which[a]].pack(i);
        }
      }
#pragma GCC unroll 4
      for (int a = 0; a < kVectors; ++a) {
#pragma GCC unroll 3
        for (int b = 0; b < kAcross; ++b) result(columns[b], which[a]) = sum(sums[a][b]);
      }
    }
  }
  return result;
}

// The standardised rows, and their squared lengths.
struct Cloud {
  Matrix<float> z;
  Vector<float> squares;

  Matrix<float> distances(Block centres) const {
    Matrix<float> result = project(z, centres);
    for (Index s = 0; s < centres.columns; ++s) {
      const Floats column = result[s];
      const float own = dot(centres[s], centres[s]);
      assign(column,
             [&](Index i) { return sqrt(max(own + squares.pack(i) - 2 * column.pack(i), 0)); });
    }
    return result;
  }
};

template <class T>
Cloud standardize(In<T, 2> x, Span<T> weights, In<T, 1> least_scale, Out<T, 1> means,
                  Out<T, 1> scales) {
  const Index n = x.size(0), d = x.size(1);
  const T total = positive(sum(weights));
  Cloud cloud{Matrix<float>(n, d, kUncleared), Vector<float>(n)};
  for (Index first = 0; first < d; first += kAtOnce) {
    const Index shape[] = {n, std::min(kAtOnce, d - first)};
    const Matrix<T> block = load_design(In<T, 2>{x.data + first * x.strides[1], shape, x.strides});
    for (Index j = first; j < first + block.columns; ++j) {
      const Span<T> column = block[j - first];
      const auto from = [=](T centre, Index i) {
        return select(weights.pack(i) > 0, column.pack(i) - centre, 0);
      };
      const T mean = sum_over(n, [&](Index i) { return weights.pack(i) * from(0, i); }) / total;
      assign(column, [&](Index i) { return from(mean, i); });
      const T variance =
          sum_over(n, [=](Index i) { return weights.pack(i) * square(column.pack(i)); }) / total;
      means(j) = mean;
      scales(j) = std::max(std::sqrt(variance), least_scale(j));
      const Floats z = cloud.z[j];
      const T inverse = 1 / scales(j);
      for (Index i = 0; i < n; ++i) z[i] = float(column[i] * inverse);
      std::fill(z.end(), z.data + padded<float>(n), 0.f);
      assign(cloud.squares, [&](Index i) { return cloud.squares.pack(i) + square(z.pack(i)); });
    }
  }
  return cloud;
}

Vector<float> filter_scores(Block z, Floats weights, Floats emphasis, Block probes, Index steps) {
  const float total = positive(sum(weights));
  Matrix<float> along = project(z, probes);
  for (Index step = 0; step < steps; ++step) {
    for (Index s = 0; s < along.columns; ++s) {
      assign(along[s], [&](Index i) {
        return along[s].pack(i) * weights.pack(i) * emphasis.pack(i) * (1 / total);
      });
    }
    const Matrix<float> directions = combine(z, along);
    for (Index s = 0; s < along.columns; ++s) {
      const float length = positive(std::sqrt(dot(directions[s], directions[s])));
      assign(directions[s], [&](Index j) { return directions[s].pack(j) / length; });
    }
    along = project(z, directions);
  }
  return vector_of<float>(z.rows, [&](Index i) {
    P squares;
    for (Index s = 0; s < along.columns; ++s) squares += square(along[s].pack(i));
    return emphasis.pack(i) * squares;
  });
}

// The rows at the upper quantiles ((j + 1/2) / count)^2 of the scores.
Vector<Index> seeds_of(Floats scores, Floats weights, Index count) {
  const Vector<Index> order = argsort(scores);
  Vector<Index> seeds(count);
  double total = 0;
  for (const float weight : weights) total += weight;
  Index position = scores.size - 1;
  double above = weights[order[position]];
  for (Index j = 0; j < count; ++j) {
    const double mass = square((j + 0.5) / count) * total;
    while (above < mass && position > 0) above += weights[order[--position]];
    seeds[j] = order[position];
  }
  return seeds;
}

float nearest_of(Floats distances, Floats weights) {
  P nearest = kInfinity<float>;
  for (Index i = 0; i < weights.size; i += kLanes<float>)
    nearest = min(nearest, select(weights.pack(i) > 0, distances.pack(i), kInfinity<float>));
  return smallest(nearest);
}

struct Ball {
  float radius, isolation, discount;
};

// Finds the most isolated ball for one set of distances after another.
class BallFinder {
 public:
  BallFinder(Floats weights, const Limits& limits)
      : weights_(weights),
        limits_(limits),
        total_(sum(weights)),
        bins_(padded<float>(weights.size), kUncleared),
        counts_(limits.bins, 2) {}

  Ball operator()(Floats distances) const {
    const float nearest = nearest_of(distances, weights_);
    const Floats counts = histogram(distances, nearest);
    const float enough =
        std::min(std::max(limits_.enough_share * total_, limits_.least_rows), limits_.enough_rows);
    const float most = limits_.most_share * total_, per_row = 1 / total_;
    const float per_enough = 1 / (enough - 2);
    float m = 0, first = 0, second = 0, within_reach = counts[0];
    float best = 0, radius = 0.5f, its_discount = 1;  // `best` is a squared isolation
    for (Index bin = 0, reach = 0; bin < counts.size; ++bin) {
      if (counts[bin] == 0) continue;
      m += counts[bin];
      if (m > most) break;
      first += counts[bin] * bin;
      second += counts[bin] * bin * bin;
      if (m < limits_.least_rows) continue;
      const float beyond = m * (1 + limits_.strays) + 0.5f;
      while (within_reach <= beyond && reach + 1 < counts.size) within_reach += counts[++reach];
      const float mean = first / m, variance = second / m - square(mean);
      const float discount = std::min((m - 2) * per_enough, 1.f);
      const float squared = square((reach - mean) * (1 - m * per_row) * discount) / (variance + 1);
      if (squared > best) {
        best = squared;
        its_discount = discount;
        radius = std::max(mean + limits_.fringe * (reach - mean), bin + 0.5f);
      }
    }
    return {nearest + limits_.width * radius, std::sqrt(best), its_discount};
  }

 private:
  Floats histogram(Floats distances, float nearest) const {
    using Integers = detail::Register<std::int32_t>::type;
    const Index n = weights_.size;
    const float last = limits_.bins - 1, per_width = 1 / limits_.width;
    for (Index i = 0; i < n; i += kLanes<float>) {
      const P position = (distances.pack(i) - nearest) * per_width + 0.5f;
      const P bounded = select(position > 0, min(position, last), 0);
      const Integers whole = __builtin_convertvector(bounded.raw, Integers);
      std::memcpy(bins_.data + i, &whole, sizeof whole);
    }
    // Two histograms in turn, so that an addition need not wait for the one before.
    const Floats even = counts_[0], odd = counts_[1];
    for (const Floats counts : {even, odd}) assign(counts, [](Index) { return P(); });
    for (Index i = 0; i < n; i += 2) {
      even[bins_[i]] += weights_[i];
      odd[bins_[i + 1]] += weights_[i + 1];  // the padding has no weight
    }
    assign(even, [=](Index i) { return even.pack(i) + odd.pack(i); });
    return even;
  }

  Floats weights_;
  const Limits& limits_;
  float total_;
  Vector<std::int32_t> bins_;
  Matrix<float> counts_;
};

// One pass, which writes at most `slots` balls from slot `first` on. It returns whether it found a
// cluster, and takes the clusters' rows out of `weights`.
template <class T>
bool grow(const Cloud& cloud, Floats weights, Floats emphasis, Block probes, const Limits& limits,
          Index first, Index slots, Out<T, 2> all_centres, Out<T, 1> radii, Out<T, 1> isolation) {
  const Index n = cloud.z.rows, d = cloud.z.columns;
  const float wanted = std::floor(sum(weights) / limits.rows_per_seed);
  const Index count =
      wanted < slots ? std::min(std::max(Index(std::max(wanted, 0.f)), limits.least_seeds), slots)
                     : slots;
  const Vector<Index> seeds = seeds_of(
      filter_scores(cloud.z, weights, emphasis, probes, limits.power_steps), weights, count);
  const BallFinder best_ball(weights, limits);

  Matrix<float> centres(d, count);
  for (Index s = 0; s < count; ++s) {
    for (Index j = 0; j < d; ++j) centres(j, s) = cloud.z(seeds[s], j);
  }
  const Matrix<float> members = cloud.distances(centres);
  for (Index s = 0; s < count; ++s) {
    const Floats column = members[s];  // distances at first, and then the members' weights
    column[seeds[s]] = kInfinity<float>;
    column[seeds[s]] = weights[seeds[s]] < 2 ? nearest_of(column, weights) : 0;
    const float radius = best_ball(column).radius;
    assign(column, [=](Index i) { return select(column.pack(i) <= radius, weights.pack(i), 0); });
  }
  centres = combine(cloud.z, members);
  const Vector<float> masses(count);
  for (Index s = 0; s < count; ++s) {
    masses[s] = sum(members[s]);
    assign(centres[s], [&](Index j) { return centres[s].pack(j) / positive(masses[s]); });
  }

  const Matrix<float> distances = cloud.distances(centres);
  const Vector<float> left_out(n), rest = copy_of(weights);
  float clustered = 0;
  bool found = false;
  for (Index s = 0; s < count; ++s) {
    const Floats column = distances[s];
    const float further = masses[s] / std::max(masses[s] - 1, 1.f);
    assign(left_out,
           [&](Index i) { return column.pack(i) * select(members[s].pack(i) > 0, further, 1); });
    const Ball ball = best_ball(left_out);
    if (column[seeds[s]] <= ball.radius && ball.isolation > limits.isolated * ball.discount)
      clustered += (2 * s + 1.f) / square(count);
    if (!(ball.isolation > limits.isolated)) continue;
    found = true;
    copy(centres[s], all_centres[first + s]);
    radii(first + s) = ball.radius;
    isolation(first + s) = ball.isolation;
    assign(rest, [&](Index i) { return select(column.pack(i) <= ball.radius, 0, rest.pack(i)); });
  }
  if (clustered > limits.habit) {
    std::fill_n(isolation.data + first, count, T(0));
    return false;
  }
  copy<float>(rest, weights);
  return found;
}

// The squared length at which two spherical Gaussians part, if two are likelier than one.
float likeliest_edge(const Cloud& cloud, Floats weights, const Limits& limits) {
  const Index n = weights.size, d = cloud.z.columns;
  const Vector<Index> order = argsort<float>(cloud.squares);
  const Vector<float> masses(n), inner(n);
  double mass = 0, summed = 0;
  for (Index i = 0; i < n; ++i) {
    masses[i] = float(mass += weights[order[i]]);
    inner[i] = float(summed += weights[order[i]] * cloud.squares[order[i]]);
  }
  const float total = masses[n - 1], whole = inner[n - 1];
  const auto log_likelihood = [=](P count, P squares) {
    return count * (log(count / total) - d / 2.f * log(squares / whole * total / count));
  };
  const auto gains = vector_of<float>(n, [&](Index i) {
    const P m = masses.pack(i), q = inner.pack(i);
    const P gain = log_likelihood(m, q) + log_likelihood(total - m, whole - q);
    return select((min(m, total - m) > d + limits.least_rows) & (gain < kInfinity<float>), gain, 0);
  });
  float best = 0, edge = kInfinity<float>;
  for (Index i = 0; i + 1 < n; ++i) {
    const float here = cloud.squares[order[i]], next = cloud.squares[order[i + 1]];
    if (gains[i] > best && here < next) {
      best = gains[i];
      edge = (here + next) / 2;
    }
  }
  return edge;
}

float outskirts(const Cloud& cloud, Floats weights, const Limits& limits) {
  const Index n = weights.size, d = cloud.z.columns;
  const float edge = likeliest_edge(cloud, weights, limits);
  const auto outer = vector_of<float>(
      n, [&](Index i) { return select(cloud.squares.pack(i) > edge, weights.pack(i), 0); });
  const auto inner = vector_of<float>(n, [&](Index i) { return weights.pack(i) - outer.pack(i); });
  const float k = sum(outer), m = sum(inner);
  if (!(k > 0 && k < limits.most_share * (k + m))) return kInfinity<float>;
  Index wide = 0;
  for (Index j = 0; j < d; ++j) {
    const float mean = dot<float>(inner, cloud.z[j]) / m;
    P above, below, within;
    for (Index i = 0; i < n; i += kLanes<float>) {
      const P u = cloud.z[j].pack(i) - mean;
      above += outer.pack(i) * square(max(u, 0));
      below += outer.pack(i) * square(min(u, 0));
      within += inner.pack(i) * square(u);
    }
    wide += 2 * std::min(sum(above), sum(below)) / k > square(limits.wider) * sum(within) / m;
  }
  return 2 * wide > d ? edge : kInfinity<float>;
}

Vector<float> single(Span<double> values) { return converted<float>(values); }
Vector<float> single(Floats values) { return copy_of(values); }

template <class T>
void find_groups(In<T, 2> x, In<T, 1> row_weights, In<T, 1> row_emphasis, In<T, 1> least_scale,
                 In<float, 2> probes, Index slots, const Settings& settings, Out<T, 1> mean,
                 Out<T, 1> scale, Out<T, 2> centres, Out<T, 1> radii, Out<T, 1> isolation,
                 Out<T> edge) {
  const Limits limits(settings);
  const Vector<T> given = load(row_weights);
  const Cloud cloud = standardize<T>(x, given, least_scale, mean, scale);
  edge() = kInfinity<T>;
  if (x.size(0) == 0) return;
  const Vector<float> weights = single(given), emphasis = single(load(row_emphasis));
  const Matrix<float> directions = load(probes);
  edge() = outskirts(cloud, weights, limits);
  for (const Index first : {Index(0), slots / 2}) {
    if (!grow(cloud, weights, emphasis, directions, limits, first, slots / 2, centres, radii,
              isolation)) {
      break;
    }
  }
}
KERNEL(find_groups,
       "x[n,d] weights[n] emphasis[n] least_scale[d] probes[q,d] slots settings"
       " -> mean[d] scale[d] centres[slots,d] radii[slots] isolation[slots] edge[]");

}  // namespace
}  // namespace robust
