// The twin of `_ops/softmax.py`: its objective for a part of the rows, and its whole minimisation.
#include "kernel.h"
#include "lbfgs.h"
#include "tiles.h"

namespace robust {
namespace {

constexpr Index kBlockRows = 256;  // stay in cache between the two products

template <class T>
Vector<T> load_range(In<T, 1> values, Index first, Index count) {
  return load(In<T, 1>{values.data + first * values.strides[0], &count, values.strides});
}

// Returns the rows' summed loss, and replaces their logits in `work` by the slopes in them.
template <class T>
T to_slopes(Columns<T> work, Columns<T> chances, Span<T> offset, Span<T> weights, bool noisy) {
  const Index n = work.rows, k = work.columns;
  return sum_over(n, [&](Index i) {
    work[k - 1].store(i, work[k - 1].pack(i) + offset.pack(i));
    Pack<T> top = work[0].pack(i), total, seen;
    for (Index c = 1; c < k; ++c) top = max(top, work[c].pack(i));
    for (Index c = 0; c < k; ++c) {
      const Pack<T> gap = work[c].pack(i) - top, odds = exp(max(gap, -40));
      total += odds;
      seen += chances[c].pack(i) * (noisy ? odds : gap);
      work[c].store(i, odds);
    }
    const Pack<T> weight = weights.pack(i), to_prior = weight / total;
    const Pack<T> to_truth = noisy ? select(seen > 0, weight / seen, 0) : weight;
    for (Index c = 0; c < k; ++c) {
      const Pack<T> odds = work[c].pack(i), target = chances[c].pack(i) * (noisy ? odds : 1);
      work[c].store(i, to_prior * odds - to_truth * target);
    }
    return select(weight > 0, weight * (noisy ? log(total / seen) : log(total) - seen), 0);
  });
}

template <class T>
struct Block {
  Index first, n;
  Matrix<T> x, chances;
  Vector<T> offset;

  // The rows from `begin`, but none from `end` on.
  Block(In<T, 2> design, Index p, In<T, 2> all_chances, In<T, 1> offsets, Index begin, Index end)
      : first(begin), n(std::min(kBlockRows, end - begin)) {
    const Index rows[] = {n, design.size(1)}, labels[] = {all_chances.size(0), n};
    x = load_design_of_width(In<T, 2>{design[first].data, rows, design.strides}, p);
    const T* own = all_chances.data + first * all_chances.strides[1];
    chances = load(In<T, 2>{own, labels, all_chances.strides});
    offset = offsets ? load_range(offsets, first, n) : Vector<T>(n);
  }

  // Returns the rows' summed loss, and adds its gradient to the one given.
  double evaluate(Columns<T> theta, Span<T> weights, bool noisy, Columns<T> gradient) const {
    const Matrix<T> work(n, theta.columns, kUncleared);
    set_product(x, theta, work);
    const T loss = to_slopes(work, chances, offset, weights, noisy);
    add_transposed_product(x, work, gradient);
    return loss;
  }
};

template <class T>
void softmax_loss(In<T, 2> x, In<T, 2> chances, In<T, 2> weights, In<T, 1> offset, In<T, 3> theta,
                  bool noisy, In<Index> part, Index part_rows, Out<T> loss, Out<T, 3> gradient) {
  const Index fits = theta.size(0), k = theta.size(1), p = theta.size(2);
  if (k < 1 || part() < 0) throw std::invalid_argument("there is no class, or no such part");
  std::vector<Matrix<T>> thetas, gradients;
  for (Index f = 0; f < fits; ++f) {
    thetas.push_back(load(theta[f]));
    gradients.emplace_back(p, k);
  }
  double total = 0;
  const Index end = std::min((part() + 1) * part_rows, x.size(0));
  for (Index first = part() * part_rows; first < end; first += kBlockRows) {
    const Block<T> block(x, p, chances, offset, first, end);
    for (Index f = 0; f < fits; ++f) {
      total +=
          block.evaluate(thetas[f], load_range(weights[f], first, block.n), noisy, gradients[f]);
    }
  }
  loss() = total;
  for (Index f = 0; f < fits; ++f) copy(gradients[f], gradient[f]);
}
KERNEL(softmax_loss,
       "x[n,d] chances[k,n] weights[f,n] offset[n]? theta[f,k,p] noisy part[] part_rows"
       " -> loss[] gradient[f,k,p]");

template <class T>
void fit_softmax(In<T, 2> x, In<T, 2> chances, In<T, 2> weights, In<T, 1> offset, In<T, 1> penalty,
                 In<T, 2> root, In<T, 3> start, bool noisy, In<T> tol, Index max_iter, Index memory,
                 Out<T, 3> theta, Out<bool, 1> converged, Out<Index, 1> n_iter) {
  const Index n = x.size(0), k = chances.size(0), p = penalty.size();
  if (k < 1) throw std::invalid_argument("there is no class");
  std::vector<Block<T>> blocks;
  for (Index first = 0; first < n; first += kBlockRows) {
    blocks.emplace_back(x, p, chances, offset, first, n);
  }
  const Vector<T> ridge = load(penalty);
  const DenseRoot<T> factor{load(root)};
  for (Index f = 0; f < start.size(0); ++f) {
    const Vector<T> kept = load(weights[f]);
    const auto evaluate = [&](Columns<T> at, Columns<T> gradient) {
      double objective = 0;
      for (Index c = 0; c < k; ++c) {
        assign(gradient[c], [&](Index j) { return ridge.pack(j) * at[c].pack(j); });
        objective += dot(gradient[c], at[c]) / 2;
      }
      for (const Block<T>& block : blocks) {
        objective += block.evaluate(at, {kept.data + block.first, block.n}, noisy, gradient);
      }
      return objective;
    };
    const Minimum<T> found = lbfgs(evaluate, factor, load(start[f]), tol(), max_iter, memory);
    copy(found.theta, theta[f]);
    converged(f) = found.converged;
    n_iter(f) = found.n_iter;
  }
}
KERNEL(fit_softmax,
       "x[n,d] chances[k,n] weights[f,n] offset[n]? ridge[p] root[p,p] start[f,k,p] noisy tol[]"
       " max_iter memory -> theta[f,k,p] converged[f] n_iter[f]");

// The twin of `Compressed`. Parameters are one column in which the k classes alternate, so that an
// entry reads and writes one place in memory. The last k are the intercepts, if there are `ones`.
template <class T>
struct Sparse {
  In<Index, 1> starts, columns;
  In<T, 1> values;
  Index p;
  bool ones;

  void check(Index n) const {
    bool sound =
        starts.size() == n + 1 && p >= ones && starts(0) >= 0 && starts(n) <= values.size();
    for (Index i = 0; sound && i < n; ++i) sound = starts(i) <= starts(i + 1);
    for (Index e = 0; sound && e < values.size(); ++e) sound = columns(e) >= 0 && columns(e) < p;
    if (!sound) throw std::invalid_argument("an entry lies outside the sparse matrix");
  }

  template <class Visit>
  ALWAYS_INLINE void for_entries(Index i, Visit visit) const {
    for (Index e = starts(i); e < starts(i + 1); ++e) visit(columns(e), values(e));
    if (ones) visit(p - 1, 1);
  }

  // Both products skip the rows without weight.
  void set_logits(Span<T> theta, Span<T> weights, Columns<T> logits) const {
    const Index k = logits.columns;
    for (Index i = 0; i < logits.rows; ++i) {
      for (Index first = 0; first < k; first += kLanes<T>) {
        const Index real = std::min(kLanes<T>, k - first);
        Pack<T> sums;
        if (weights[i] > 0) {
          for_entries(i, [&](Index j, T value) {
            sums += value * Pack<T>::load_first(&theta[j * k + first], real);
          });
        }
        for (Index c = 0; c < real; ++c) logits(i, first + c) = sums[c];
      }
    }
  }

  void add_gradient(Columns<T> slopes, Span<T> weights, Span<T> gradient) const {
    const Index k = slopes.columns;
    const Vector<T> own(k);
    for (Index i = 0; i < slopes.rows; ++i) {
      if (!(weights[i] > 0)) continue;
      for (Index c = 0; c < k; ++c) own[c] = slopes(i, c);
      for_entries(i, [&](Index j, T value) {
        for (Index c = 0; c < k; ++c) gradient[j * k + c] += value * own[c];
      });
    }
  }
};

template <class T>
void fit_sparse_softmax(In<Index, 1> starts, In<Index, 1> columns, In<T, 1> values, bool ones,
                        In<T, 2> all_chances, In<T, 2> weights, In<T, 1> offsets, In<T, 1> penalty,
                        In<T, 1> root, In<T, 3> start, bool noisy, In<T> tol, Index max_iter,
                        Index memory, Out<T, 3> theta, Out<bool, 1> converged,
                        Out<Index, 1> n_iter) {
  const Index k = all_chances.size(0), n = all_chances.size(1), p = penalty.size();
  if (k < 1) throw std::invalid_argument("there is no class");
  const Sparse<T> x{starts, columns, values, p, ones};
  x.check(n);
  const auto for_parameters = [=](auto visit) {
    for (Index j = 0; j < p; ++j) {
      for (Index c = 0; c < k; ++c) visit(j * k + c, c, j);
    }
  };
  const Matrix<T> chances = load(all_chances), work(n, k);
  const Vector<T> offset = offsets ? load(offsets) : Vector<T>(n), ridge(p * k);
  const DiagonalRoot<T> factor{Vector<T>(p * k)};
  for_parameters([&](Index at, Index, Index j) {
    ridge[at] = penalty(j);
    factor.diagonal[at] = root(j);
  });
  for (Index f = 0; f < start.size(0); ++f) {
    const Vector<T> kept = load(weights[f]);
    const auto evaluate = [&](Columns<T> at, Columns<T> gradient) {
      assign(gradient[0], [&](Index j) { return ridge.pack(j) * at[0].pack(j); });
      double objective = dot(gradient[0], at[0]) / 2;
      x.set_logits(at[0], kept, work);
      objective += to_slopes(work, chances, offset, kept, noisy);
      x.add_gradient(work, kept, gradient[0]);
      return objective;
    };
    Matrix<T> first(p * k, 1);
    for_parameters([&](Index at, Index c, Index j) { first(at, 0) = start(f, c, j); });
    const Minimum<T> found = lbfgs(evaluate, factor, std::move(first), tol(), max_iter, memory);
    for_parameters([&](Index at, Index c, Index j) { theta(f, c, j) = found.theta(at, 0); });
    converged(f) = found.converged;
    n_iter(f) = found.n_iter;
  }
}
KERNEL(fit_sparse_softmax,
       "starts[m] columns[e] values[e] ones chances[k,n] weights[f,n] offset[n]? ridge[p] root[p]"
       " start[f,k,p] noisy tol[] max_iter memory -> theta[f,k,p] converged[f] n_iter[f]");

}  // namespace
}  // namespace robust
