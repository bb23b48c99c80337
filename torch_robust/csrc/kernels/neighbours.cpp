// The twin of `_ops/neighbours.py`. Each lane of a pack follows one row through all the others.
#include "kernel.h"
#include "tiles.h"

namespace robust {
namespace {

constexpr Index kPacks = detail::kTileSide;  // of rows whose products are formed together

constexpr Index kMostNeighbours = 32;

// Puts the lesser of each lane's two values first.
template <class T>
ALWAYS_INLINE void order(Pack<T>& first, Pack<T>& second) {
  const Pack<T> lesser = min(first, second);
  second = max(first, second);
  first = lesser;
}

// Batcher's network for N values that rise and then fall, or the reverse.
template <Index N, class T>
ALWAYS_INLINE void sort_bitonic(Pack<T>* values) {
  if constexpr (N > 1) {
    for (Index i = 0; i < N / 2; ++i) order(values[i], values[i + N / 2]);
    sort_bitonic<N / 2>(values);
    sort_bitonic<N / 2>(values + N / 2);
  }
}

template <Index N, class T>
ALWAYS_INLINE void sort_lanes(Pack<T>* values) {
  if constexpr (N > 1) {
    sort_lanes<N / 2>(values);
    sort_lanes<N / 2>(values + N / 2);
    for (Index i = 0; i < N / 2; ++i) order(values[i], values[N - 1 - i]);
    sort_bitonic<N / 2>(values);
    sort_bitonic<N / 2>(values + N / 2);
  }
}

// The least values that each lane has been given. New ones wait, and are merged many at a time.
template <class T>
class Smallest {
 public:
  Smallest() { std::fill_n(kept_, kMostNeighbours, kInfinity<T>); }

  // Whether a value is needed is a toss-up, so it is always stored and no branch depends on it.
  void insert(Pack<T> value) {
    waiting_[count_] = value;
    count_ += any(value < kept_[kMostNeighbours - 1]);
    if (count_ == kWaiting) merge();
  }

  // The largest finite one of the least `count`.
  Pack<T> last_of(Index count) {
    std::fill(waiting_ + count_, waiting_ + kWaiting, kInfinity<T>);
    merge();
    Pack<T> result;
    for (Index i = 0; i < count; ++i) result = select(kept_[i] < kInfinity<T>, kept_[i], result);
    return result;
  }

 private:
  static constexpr Index kWaiting = kMostNeighbours / 2;

  void merge() {
    sort_lanes<kWaiting>(waiting_);
    for (Index i = 0; i < kWaiting; ++i) {
      kept_[kMostNeighbours - 1 - i] = min(kept_[kMostNeighbours - 1 - i], waiting_[i]);
    }
    sort_bitonic<kMostNeighbours>(kept_);
    count_ = 0;
  }

  Pack<T> kept_[kMostNeighbours], waiting_[kWaiting];
  Index count_ = 0;
};

template <class T>
void find_neighbours(In<T, 2> z, In<T, 1> squares, In<Index, 1> labels, In<T, 1> weights,
                     In<T, 1> keys, In<T> spread, const Settings& settings, Index k, In<Index> part,
                     Index m, Out<T, 2> votes, Out<T, 2> copy_votes, Out<T, 1> copies,
                     Out<T, 1> agreeing, Out<T, 1> least_key) {
  using P = Pack<T>;
  constexpr Index lanes = kLanes<T>, width = kPacks * lanes;
  const Index n = z.size(0), q = z.size(1), count = Index(settings["voters"]);
  const T tie = settings["tie"] * spread(), near = settings["near"] * spread();
  const T gap = settings["gap"];
  if (z.strides[1] != 1 && q > 1) throw std::invalid_argument("the rows must be contiguous");
  if (count < 1 || count > kMostNeighbours || part() < 0) {
    throw std::invalid_argument("there are too few or too many neighbours, or no such part");
  }
  for (Index j = 0; j < n; ++j) {
    if (labels(j) < 0 || labels(j) >= k) throw std::invalid_argument("a label is not a class");
  }
  const Columns<T> all{const_cast<T*>(z.data), q, n, z.strides[0]};  // is only read, by entries
  const Matrix<T> products(width, n, kUncleared);  // and then the squared distances
  const Vector<T> masses = load(weights), lengths = load(squares);
  std::vector<Index> within(n);
  const Index begin = part() * m, end = std::min(begin + m, n);
  for (Index first = begin; first < end; first += width) {
    check_interrupt();
    const Index rows = std::min(width, end - first);
    const Matrix<T> block(width, q), own(width, 3);
    for (Index i = 0; i < rows; ++i) {
      for (Index j = 0; j < q; ++j) block(i, j) = -2 * z(first + i, j);
      own(i, 0) = squares(first + i);
      own(i, 1) = labels(first + i);
      own(i, 2) = keys(first + i);
    }
    set_product(block, all, products);

    for (Index i = 0; i < rows; i += lanes) {
      const P length = own[0].pack(i), label = own[1].pack(i), index = P::lanes() + T(first + i);
      const auto weight_of = [&](Index j) { return masses[j] - select(index == T(j), 1, 0); };
      Smallest<T> nearest;
      for (Index j = 0; j < n; ++j) {
        const P distance = max(length + lengths[j] + products[j].pack(i), 0);
        products[j].store(i, distance);
        const P weight = weight_of(j);
        T copy = 0;
        do {
          nearest.insert(select(weight > copy, distance, kInfinity<T>));
        } while (++copy < masses[j] && copy < count);
      }

      const P reach = nearest.last_of(count), edge = reach + tie, radius = max(gap * reach, near);
      const P outermost = max(edge, radius);
      std::vector<P> by_others(k), by_copies(k);
      P mass, same, key = own[2].pack(i);
      Index found = 0;
      for (Index j = 0; j < n; ++j) {
        within[found] = j;
        found += any(products[j].pack(i) <= outermost);
      }
      for (Index slot = 0; slot < found; ++slot) {
        const Index j = within[slot];
        const P distance = products[j].pack(i);
        const P weight = max(weight_of(j), 0);
        const P vote =
            select((weight > 0) & (distance < edge), weight * square(edge - distance), 0);
        const Mask<T> is_copy = (distance <= radius) & (weight > 0);
        by_others[labels(j)] += select(is_copy, 0, vote);
        by_copies[labels(j)] += select(is_copy, vote, 0);
        mass += select(is_copy, weight, 0);
        same += select(is_copy & (label == labels(j)), weight, 0);
        key = select(is_copy, min(key, keys(j)), key);
      }
      const Index at = first - begin + i, real = std::min(lanes, rows - i);
      const auto write = [&](P values, Out<T, 1> to) {
        for (Index lane = 0; lane < real; ++lane) to(at + lane) = values[lane];
      };
      for (Index c = 0; c < k; ++c) {
        write(by_others[c], votes[c]);
        write(by_copies[c], copy_votes[c]);
      }
      write(mass, copies);
      write(same, agreeing);
      write(key, least_key);
    }
  }
}
KERNEL(find_neighbours,
       "z[n,q] squares[n] labels[n] weights[n] keys[n] spread[] settings k part[] m"
       " -> votes[k,m] copy_votes[k,m] copies[m] agreeing[m] least_key[m]");

}  // namespace
}  // namespace robust
