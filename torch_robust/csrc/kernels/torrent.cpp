// The twins of `_ops/torrent.py`.
#include "regression.h"

namespace robust {
namespace {

// The Gram matrix of an active set, which follows the set by the rows that enter and leave.
template <class T>
class ActiveGram {
 public:
  ActiveGram(Columns<T> x, Span<T> kept) : x_(x), weights_(copy_of(kept)), matrix_(gram(x, kept)) {}

  Columns<double> matrix() const { return matrix_; }

  Index changed_rows(Span<T> kept) const {
    Index changed = 0;
    for (Index i = 0; i < x_.rows; i += kLanes<T>)
      changed += count(kept.pack(i) != weights_.pack(i));
    return changed;
  }

  void follow(Span<T> kept) {
    const Index changed = changed_rows(kept);
    if (changed == 0) return;
    // Gathering a row costs about as much as multiplying it with this many columns.
    constexpr Index kGathering = 64;
    const bool cheaper = 2 * changed * (x_.columns + kGathering) < x_.rows * x_.columns;
    if (!(cheaper && update(kept, changed))) matrix_ = gram(x_, kept);
    copy(kept, weights_);
  }

 private:
  // Fails if dominant rows were subtracted, which leaves only their rounding error.
  bool update(Span<T> kept, Index changed) {
    const Index p = x_.columns;
    const Matrix<T> rows(changed, p);
    const Vector<T> differences(changed);
    Index next = 0;
    for (Index first = 0; first < x_.rows; first += kLanes<T>) {
      unsigned lanes = (kept.pack(first) != weights_.pack(first)).bits();
      for (; lanes != 0; lanes &= lanes - 1, ++next) {
        const Index i = first + __builtin_ctz(lanes);
        differences[next] = kept[i] - weights_[i];
        for (Index j = 0; j < p; ++j) rows(next, j) = x_(i, j);
      }
    }
    const Matrix<double> change = gram(rows, differences);
    if (peaks_.size == 0) peaks_ = Vector<double>(p);
    for (Index j = 0; j < p; ++j) {
      peaks_[j] = std::max(peaks_[j], matrix_(j, j));
      assign(matrix_[j], [&](Index i) { return matrix_[j].pack(i) + change[j].pack(i); });
      if (!(matrix_(j, j) >= 0.25 * peaks_[j])) {
        peaks_ = {};
        return false;
      }
    }
    return true;
  }

  Columns<T> x_;
  Vector<T> weights_;
  Matrix<double> matrix_;
  Vector<double> peaks_;  // of the diagonal, since the first update
};

// Scales each output's direction by the multiple that lowers the objective most.
template <class T>
void search_line(const Regression<T>& problem, Columns<T> descent, Columns<T> direction,
                 Span<T> kept, Span<T> ridge) {
  const Vector<T> change(problem.n);
  for (Index c = 0; c < problem.k; ++c) {
    const Span<T> d = direction[c];
    multiply(problem.x, d, change);
    const T curvature =
        sum_over(problem.n, [&](Index i) { return kept.pack(i) * square(change.pack(i)); }) +
        sum_over(problem.p, [&](Index j) { return ridge.pack(j) * square(d.pack(j)); });
    const T length = dot(descent[c], d) / positive(curvature);
    assign(d, [&](Index j) { return length * d.pack(j); });
  }
}

template <class T>
void torrent(In<T, 2> x, In<T, 2> y, In<T, 1> l2, In<T, 1> row_weights, In<T> mass, In<T, 1> start,
             double switch_share, In<T> step_size, Index max_iter, double tol, Out<T, 2> theta,
             Out<T, 1> final_weights, Out<bool> converged, Out<Index> n_iter) {
  const Regression<T> problem(x, y, l2);
  const Vector<T> weights = load(row_weights);
  Vector<T> kept = load(start), active(problem.n);
  const T total = sum(weights), stall = std::max<T>(tol, 4 * kEpsilon<T>);
  T kept_mass = sum(kept), before = kInfinity<T>;
  Vector<T> ridge = problem.ridge(kept_mass);
  ActiveGram<T> products(problem.x, kept);
  Cholesky<T> factor(products.matrix(), ridge);
  Iterate<T> fit(problem);
  bool settled = switch_share >= 1, done = false;
  for (; !done && n_iter() < max_iter; ++n_iter()) {
    check_interrupt();
    if (settled && products.changed_rows(kept) > 0) {
      products.follow(kept);
      factor = Cholesky<T>(products.matrix(), ridge);
    }
    const Matrix<T> descent = problem.descent(fit.theta, fit.residuals, kept, ridge);
    const Matrix<T> direction = solve(factor, copy_of(descent));
    if (step_size && !settled) {
      const T length = step_size() / positive(kept_mass);
      for (Index c = 0; c < problem.k; ++c) {
        assign(direction[c], [&](Index j) { return length * descent[c].pack(j); });
      }
    } else if (!step_size && switch_share < 1 && n_iter() > 0) {
      search_line(problem, descent, direction, kept, ridge);
    }
    fit.move(problem, direction);

    keep_smallest(fit.losses, weights, mass(), active);
    kept_mass = sum(active);
    ridge = problem.ridge(kept_mass);
    const T objective = dot(active, fit.losses) + problem.penalty(fit.theta, ridge);
    done = std::abs(before - objective) <= stall * objective || problem.is_exact(objective, active);
    if (switch_share >= 0) {
      done |= settled && std::isfinite(before) && products.changed_rows(active) == 0;
      const auto entering = [&](Index i) { return max(active.pack(i) - kept.pack(i), 0); };
      settled = sum_over(problem.n, entering) <= T(switch_share) * total;
    }
    std::swap(kept, active);
    before = objective;
  }
  copy(fit.theta, theta);
  copy(kept, final_weights);
  converged() = done;
}
KERNEL(torrent,
       "x[n,d] y[k,n] l2[p] weights[n] mass[] start[n] switch step_size[]? max_iter tol"
       " -> theta[k,p] kept[n] converged[] n_iter[]");

template <class T>
struct Run {
  T objective;
  Matrix<T> theta;
  Vector<T> kept;
};

template <class T>
Run<T> concentrated(const Regression<T>& problem, Span<T> weights, T mass, Span<T> ridge,
                    Vector<T> kept, Index steps) {
  ActiveGram<T> products(problem.x, kept);
  Iterate<T> fit(problem);
  const Span<T> losses = fit.losses;
  T limit = 0;
  for (Index step = 0; step < steps; ++step) {
    products.follow(kept);
    const Cholesky<T> factor(products.matrix(), ridge);
    fit.move(problem, solve(factor, problem.descent(fit.theta, fit.residuals, kept, ridge)));
    limit = kth(losses, weights, mass);
    assign(kept, [=](Index i) { return select(losses.pack(i) <= limit, weights.pack(i), 0); });
  }
  const T kept_mass = sum(kept);
  const T squares =
      sum_over(problem.n, [&](Index i) { return kept.pack(i) * min(losses.pack(i), limit); });
  const T penalty = problem.penalty(fit.theta, problem.ridge(kept_mass));
  return {squares + penalty - (kept_mass - mass) * limit, std::move(fit.theta), std::move(kept)};
}

template <class T>
void concentrate(In<T, 2> x, In<T, 2> y, In<T, 1> l2, In<T, 1> row_weights, In<T> mass,
                 In<T, 2> starts, Index steps, Index survivors, Out<T, 3> theta, Out<T, 2> kept) {
  const Regression<T> problem(x, y, l2);
  const Vector<T> weights = load(row_weights), ridge = problem.ridge(mass());
  // NaN is last, and of equals the first start is first.
  const auto better = [](const Run<T>& a, const Run<T>& b) {
    return a.objective < b.objective || (std::isnan(b.objective) && !std::isnan(a.objective));
  };
  std::vector<Run<T>> best;
  best.reserve(survivors + 1);
  for (Index start = 0; start < starts.size(); ++start) {
    if (start % 8 == 7) check_interrupt();
    Run<T> run = concentrated<T>(problem, weights, mass(), ridge, load(starts[start]), steps);
    best.insert(std::upper_bound(best.begin(), best.end(), run, better), std::move(run));
    if (Index(best.size()) > survivors) best.pop_back();
  }
  for (std::size_t rank = 0; rank < best.size(); ++rank) {
    copy(best[rank].theta, theta[rank]);
    copy(best[rank].kept, kept[rank]);
  }
}
KERNEL(concentrate,
       "x[n,d] y[k,n] l2[p] weights[n] mass[] starts[s,n] steps survivors"
       " -> theta[survivors,k,p] kept[survivors,n]");

}  // namespace
}  // namespace robust
