// The twins of the products in `_core/rows.py`; `_core/products.py` calls them.
//
// A task is one of the `parts` of a problem's rows. It prepares a few rows at a time in cache, so
// the design is read once and never copied. U is the precision of the arithmetic.
#include "kernel.h"

namespace robust {
namespace {

// A tile of a matrix product is kTileRows by kTilePacks packs, and fills the registers.
constexpr int kTileRows = 6, kTilePacks = kPackBytes == 64 ? 4 : 2;
constexpr Index kNarrow = 32;  // columns, up to which a Gram matrix is summed along them

constexpr std::uintptr_t kAhead =
    4096;  // bytes; the processor itself stops fetching at a page's end

template <class T, class U>
ALWAYS_INLINE void store_as(Pack<T> values, U* to) {
  using Raw = typename detail::Register<U, kLanes<T> * sizeof(U)>::type;
  const Raw rounded = __builtin_convertvector(values.raw, Raw);
  std::memcpy(to, &rounded, sizeof(rounded));
}

// Rows [begin, end) of the design x * scale - shift, with a column of ones if p asks for one.
template <class T>
struct Design {
  In<T, 2> x;
  In<bool, 1> unusable;
  Index d, p, begin, end;
  Vector<T> scale, shift;

  Design(In<T, 2> source, In<T, 1> scales, In<T, 1> shifts, In<bool, 1> unusable_rows, Index width,
         Index part, Index rows_per_part)
      : x(source),
        unusable(unusable_rows),
        d(x.size(1)),
        p(width),
        begin(std::min(part * rows_per_part, x.size(0))),
        end(std::min(begin + rows_per_part, x.size(0))),
        scale(p),
        shift(p) {
    if ((p != d && p != d + 1) || begin < 0) throw std::invalid_argument("no such design");
    for (Index j = 0; j < d; ++j) scale[j] = scales ? scales(j) : 1;
    if (shifts) copy(shifts, shift);
    if (p > d) shift[d] = -1;  // the ones are a column of zeros, shifted
  }

  template <class U>
  ALWAYS_INLINE void load_row(Index i, Span<U> to) const {
    const T* from = x.data + i * x.strides[0];
    const Index step = x.strides[1];
    if (unusable && unusable(i)) {
      std::fill_n(to.data, d, U(0));
      if (p > d) to[d] = 1;
    } else if (step == 1) {
      const auto store = [&](Index j, Pack<T> values) {
        __builtin_prefetch(reinterpret_cast<const void*>(std::uintptr_t(from + j) + kAhead));
        store_as(values * scale.pack(j) - shift.pack(j), &to[j]);
      };
      Index j = 0;
      for (; j + kLanes<T> <= d; j += kLanes<T>) store(j, Pack<T>::load(from + j));
      if (j < p) store(j, Pack<T>::load_first(from + j, d - j));
    } else {
      for (Index j = 0; j < p; ++j) to[j] = U((j < d ? from[j * step] * scale[j] : 0) - shift[j]);
    }
  }

  // Fills `block` from row `first` on, and with zeros past the end. Returns the rows that are real.
  template <class U>
  Index load_columns(Index first, Columns<U> block) const {
    const Index rows = std::min(block.rows, end - first), down = x.strides[0];
    for (Index j = 0; j < p; ++j) {
      U* __restrict to = block[j].data;
      if (j < d) {
        const T *from = &x(first, j), factor = scale[j], offset = shift[j];
        for (Index i = 0; i < rows; ++i) to[i] = U(from[i * down] * factor - offset);
      } else {
        std::fill_n(to, rows, U(1));
      }
      std::fill(to + rows, to + block.rows, U(0));
    }
    for (Index i = 0; unusable && i < rows; ++i) {
      for (Index j = 0; unusable(first + i) && j < d; ++j) block(i, j) = 0;
    }
    return rows;
  }
};

// sums[a][b] is the sum over t < depth of left(a, t) times pack b of right[t].
template <int Packs, class U>
ALWAYS_INLINE void multiply_tile(const U* left, Index left_stride, const U* right,
                                 Index right_stride, Index depth,
                                 Pack<U> (&sums)[kTileRows][Packs]) {
  for (Index t = 0; t < depth; ++t, left += left_stride, right += right_stride) {
    Pack<U> packs[Packs];
#pragma GCC unroll 4
    for (int b = 0; b < Packs; ++b) packs[b] = Pack<U>::load(right + b * kLanes<U>);
#pragma GCC unroll 6
    for (int a = 0; a < kTileRows; ++a) {
#pragma GCC unroll 4
      for (int b = 0; b < Packs; ++b) sums[a][b] += left[a] * packs[b];
    }
  }
}

// Adds a tile of weighted' rows, of only as many `packs` as are needed, to `total`.
template <int Packs, class U>
void add_tile(Index packs, const U* weighted, const U* rows, Index stride, Index depth,
              double* total, Index total_stride) {
  if constexpr (Packs > 1) {
    if (packs < Packs)
      return add_tile<Packs - 1>(packs, weighted, rows, stride, depth, total, total_stride);
  }
  Pack<U> sums[kTileRows][Packs];
  multiply_tile(weighted, stride, rows, stride, depth, sums);
  U values[kTileRows][Packs * kLanes<U>];
#pragma GCC unroll 6
  for (int a = 0; a < kTileRows; ++a) {
#pragma GCC unroll 4
    for (int b = 0; b < Packs; ++b) sums[a][b].store(values[a] + b * kLanes<U>);
  }
  for (int a = 0; a < kTileRows; ++a) {
    for (Index b = 0; b < Packs * kLanes<U>; ++b) total[a * total_stride + b] += values[a][b];
  }
}

// Row r of the result is row `row_of(r)` of the Gram matrix: the task has every so many tiles.
struct Strip {
  Index index, count;
  Index row_of(Index r) const {
    return (r / kTileRows * count + index) * kTileRows + r % kTileRows;
  }
};

template <class U, class T>
void wide_gram(const Design<T>& design, In<T, 1> weights, Strip strip, Out<double, 2> result) {
  constexpr Index kDepth = 96, kPanel = kTilePacks * kLanes<U>;
  const Index p = design.p, width = padded<U>(p + kTileRows), height = result.size();
  const Matrix<U> rows(width, kDepth), weighted(width, kDepth);
  const Matrix<double> total(width, height + kTileRows);
  for (Index next = design.begin; next < design.end;) {
    check_interrupt();
    Index depth = 0;
    for (; next < design.end && depth < kDepth; ++next) {
      const U weight = U(weights(next));
      if (weight == 0) continue;
      const Span<U> row = rows[depth];
      design.load_row(next, row);
      assign(weighted[depth++], [=](Index j) { return weight * row.pack(j); });
    }
    for (Index k = 0; k < p; k += kPanel) {
      for (Index r = 0, j; r < height && (j = strip.row_of(r)) < p; r += kTileRows) {
        const Index reach = std::min(j + kTileRows, p) - k;
        if (reach <= 0) continue;
        add_tile<kTilePacks>((reach + kLanes<U> - 1) / kLanes<U>, &weighted(j, 0), &rows(k, 0),
                             rows.stride, depth, &total(k, r), total.stride);
      }
    }
  }
  for (Index r = 0; r < height && strip.row_of(r) < p; ++r) {
    std::copy_n(total[r].data, strip.row_of(r) + 1, result[r].data);
  }
}

template <class U, class T>
void narrow_gram(const Design<T>& design, In<T, 1> weights, Strip strip, Out<double, 2> result) {
  const Matrix<U> block(std::min<Index>(design.end - design.begin, 256), design.p);
  const Vector<U> own(block.rows);
  for (Index first = design.begin; first < design.end; first += block.rows) {
    const Index rows = design.load_columns(first, block);
    for (Index i = 0; i < rows; ++i) own[i] = U(weights(first + i));
    const Matrix<double> part = gram(block, own);
    for (Index r = 0, j; r < result.size() && (j = strip.row_of(r)) < design.p; ++r) {
      for (Index k = 0; k <= j; ++k) result(r, k) += part(k, j);
    }
  }
}

// The lower triangle of X' diag(weights) X. `task` is a part and a strip.
template <class T>
void rows_gram(In<T, 2> x, In<T, 1> scale, In<T, 1> shift, In<bool, 1> unusable, Index p,
               In<Index> task, Index rows, In<T, 1> weights, bool rough, Index strips, Index,
               Out<double, 2> result) {
  if (strips < 1) throw std::invalid_argument("no strips");
  const Design<T> design(x, scale, shift, unusable, p, task() / strips, rows);
  const Strip strip{task() % strips, strips};
  if (p <= kNarrow) return narrow_gram<T>(design, weights, strip, result);
  (rough ? wide_gram<float, T> : wide_gram<T, T>)(design, weights, strip, result);
}
KERNEL(rows_gram,
       "x[n,d] scale[d]? shift[d]? unusable[n]? p task[] rows weights[n] rough strips height"
       " -> lower[height,p]");

template <class U, class T>
void images(const Design<T>& design, In<T, 2> transform, In<T, 2> weights, Out<T, 1> lengths,
            Out<T, 2> sums) {
  constexpr Index kRows = kTilePacks * kLanes<U>;
  const Index p = design.p, q = transform.size(), k = sums.size(),
              tiles = (q + kTileRows - 1) / kTileRows;
  // Each tile of the transform is contiguous, and ends at its last column that is not zero.
  const Matrix<U> packed(kTileRows * p, tiles), block(kRows, p), own(kRows, k);
  const Vector<Index> depths(tiles);
  for (Index j = 0; j < q; ++j) {
    Index depth = p;
    while (depth > 0 && transform(j, depth - 1) == 0) --depth;
    depths[j / kTileRows] = std::max(depths[j / kTileRows], depth);
    for (Index t = 0; t < depth; ++t)
      packed(t * kTileRows + j % kTileRows, j / kTileRows) = U(transform(j, t));
  }
  const Matrix<U> totals(kLanes<U> * kTileRows * tiles, k);
  const Vector<U> squares(kRows);
  for (Index first = design.begin; first < design.end; first += kRows) {
    if (p > kNarrow) check_interrupt();
    const Index rows = design.load_columns(first, block);
    for (Index c = 0; c < k; ++c) {
      for (Index i = 0; i < rows; ++i) own(i, c) = U(weights(c, first + i));
    }
    assign(squares, [](Index) { return 0; });
    for (Index tile = 0; tile < tiles; ++tile) {
      Pack<U> image[kTileRows][kTilePacks];
      multiply_tile(packed[tile].data, kTileRows, block.data, block.stride, depths[tile], image);
#pragma GCC unroll 6
      for (int a = 0; a < kTileRows; ++a) {
        const Index j = (tile * kTileRows + a) * kLanes<U>;
#pragma GCC unroll 4
        for (int b = 0; b < kTilePacks; ++b) {
          const Pack<U> value = square(image[a][b]);
          squares.store(b * kLanes<U>, squares.pack(b * kLanes<U>) + value);
          for (Index c = 0; c < k; ++c)
            totals[c].store(j, totals[c].pack(j) + value * own[c].pack(b * kLanes<U>));
        }
      }
    }
    std::copy_n(squares.data, rows, &lengths(first - design.begin));
  }
  for (Index c = 0; c < k; ++c) {
    for (Index j = 0; j < q; ++j) sums(c, j) = sum(totals[c].pack(j * kLanes<U>));
  }
}

// The squared entries of transform x_i: summed for each row, and over the rows by `weights`.
template <class T>
void rows_images(In<T, 2> x, In<T, 1> scale, In<T, 1> shift, In<bool, 1> unusable, Index p,
                 In<Index> part, Index rows, In<T, 2> transform, In<T, 2> weights, bool rough,
                 Out<T, 1> lengths, Out<T, 2> sums) {
  const Design<T> design(x, scale, shift, unusable, p, part(), rows);
  (rough ? images<float, T> : images<T, T>)(design, transform, weights, lengths, sums);
}
KERNEL(rows_images,
       "x[n,d] scale[d]? shift[d]? unusable[n]? p part[] rows transform[q,p] weights[k,n] rough"
       " -> lengths[rows] sums[k,q]");

constexpr int kAtOnce = 4;  // rows of a pass

// Calls use(first, count, block) for a few rows at a time, each of which is a column of `block`.
// With a `centre`, their entries are replaced by their squared distances from it.
template <class T, class Use>
void pass(const Design<T>& design, In<T, 1> centre, Use use) {
  const Matrix<T> block(design.p, kAtOnce);
  const Vector<T> origin = centre ? load(centre) : Vector<T>();
  for (Index first = design.begin; first < design.end; first += kAtOnce) {
    const Index count = std::min<Index>(kAtOnce, design.end - first);
    for (Index a = 0; a < kAtOnce; ++a) {
      const Span<T> row = block[a];
      a < count ? design.load_row(first + a, row) : assign(row, [](Index) { return 0; });
      if (centre) assign(row, [&](Index j) { return square(row.pack(j) - origin.pack(j)); });
    }
    use(first, count, Columns<T>(block));
  }
}

// theta X'
template <class T>
void rows_forward(In<T, 2> x, In<T, 1> scale, In<T, 1> shift, In<bool, 1> unusable, Index p,
                  In<Index> part, Index rows, In<T, 2> theta, In<T, 1> centre, Out<T, 2> result) {
  const Design<T> design(x, scale, shift, unusable, p, part(), rows);
  const Matrix<T> coef = load(theta);
  pass(design, centre, [&](Index first, Index count, Columns<T> block) {
    for (Index c = 0; c < coef.columns; ++c) {
      Pack<T> sums[kAtOnce];
      for (Index j = 0; j < p; j += kLanes<T>) {
        for (int a = 0; a < kAtOnce; ++a) sums[a] += block[a].pack(j) * coef[c].pack(j);
      }
      T totals[kAtOnce];
      for (int a = 0; a < kAtOnce; ++a) totals[a] = sum(sums[a]);
      for (Index a = 0; a < count; ++a) result(c, first - design.begin + a) = totals[a];
    }
  });
}
KERNEL(rows_forward,
       "x[n,d] scale[d]? shift[d]? unusable[n]? p part[] rows theta[k,p] centre[p]? -> "
       "result[k,rows]");

// values X
template <class T>
void rows_adjoint(In<T, 2> x, In<T, 1> scale, In<T, 1> shift, In<bool, 1> unusable, Index p,
                  In<Index> part, Index rows, In<T, 2> values, In<T, 1> centre,
                  Out<double, 2> result) {
  constexpr Index kRun = 256;  // rows that are summed in T, before the sum goes into a double
  const Design<T> design(x, scale, shift, unusable, p, part(), rows);
  const Matrix<T> sums(p, values.size());
  pass(design, centre, [&](Index first, Index count, Columns<T> block) {
    const bool flush = (first + count - design.begin) % kRun == 0 || first + count == design.end;
    for (Index c = 0; c < sums.columns; ++c) {
      const Span<T> total = sums[c];
      T factors[kAtOnce] = {};
      for (Index a = 0; a < count; ++a) factors[a] = values(c, first + a);
      for (Index j = 0; j < p; j += kLanes<T>) {
        Pack<T> value = total.pack(j);
        for (int a = 0; a < kAtOnce; ++a) value += factors[a] * block[a].pack(j);
        total.store(j, value);
      }
      for (Index j = 0; flush && j < p; ++j) result(c, j) += std::exchange(total[j], 0);
    }
  });
}
KERNEL(
    rows_adjoint,
    "x[n,d] scale[d]? shift[d]? unusable[n]? p part[] rows values[k,n] centre[p]? -> result[k,p]");

}  // namespace
}  // namespace robust
