// Products of a block of rows with several vectors at once, a tile of registers at a time.
#pragma once

#include "storage.h"

namespace robust {
namespace detail {

// A tile is so many packs or columns by four vectors. AVX-512 has twice the registers.
constexpr int kTileSide = kPackBytes == 64 ? 4 : 2;

// Calls body(first, count) for runs of `Most` of n items, and then for shorter runs. `count` is a
// constant.
template <int Most, class Body>
ALWAYS_INLINE void for_tiles(Index n, Body body, Index first = 0) {
  for (; first + Most <= n; first += Most) body(first, std::integral_constant<int, Most>());
  if constexpr (Most > 1) for_tiles<Most / 2>(n, body, first);
}

template <int Packs, int Vectors, class T>
void product_tile(Columns<T> x, Columns<T> b, Index i, Columns<T> out) {
  Pack<T> sums[Vectors][Packs];
  for (Index j = 0; j < x.columns; ++j) {
    for (int c = 0; c < Vectors; ++c) {
      for (int a = 0; a < Packs; ++a) sums[c][a] += x[j].pack(i + a * kLanes<T>) * b(j, c);
    }
  }
#pragma GCC unroll 16
  for (int e = 0; e < Vectors * Packs; ++e) {
    out[e / Packs].store(i + e % Packs * kLanes<T>, sums[e / Packs][e % Packs]);
  }
}

template <int Count, int Vectors, class T>
void transposed_tile(Columns<T> x, Columns<T> v, Index j, Columns<T> out) {
  Pack<T> sums[Vectors][Count];
  for (Index i = 0; i < x.rows; i += kLanes<T>) {
    for (int c = 0; c < Vectors; ++c) {
      for (int a = 0; a < Count; ++a) sums[c][a] += x[j + a].pack(i) * v[c].pack(i);
    }
  }
#pragma GCC unroll 16
  for (int e = 0; e < Vectors * Count; ++e) {
    out(j + e % Count, e / Count) += sum(sums[e / Count][e % Count]);
  }
}

}  // namespace detail

// out = X B. The padding of `out` stays zero if B is finite.
template <class T>
void set_product(Columns<T> x, Columns<T> b, Columns<T> out) {
  const Index packs = (x.rows + kLanes<T> - 1) / kLanes<T>;
  detail::for_tiles<4>(b.columns, [&](Index c, auto vectors) {
    detail::for_tiles<detail::kTileSide>(packs, [&](Index pack, auto count) {
      detail::product_tile<decltype(count)::value, decltype(vectors)::value>(
          x, b.slice(c, vectors), pack * kLanes<T>, out.slice(c, vectors));
    });
  });
}

// out += X' V
template <class T>
void add_transposed_product(Columns<T> x, Columns<T> v, Columns<T> out) {
  detail::for_tiles<4>(v.columns, [&](Index c, auto vectors) {
    detail::for_tiles<detail::kTileSide>(x.columns, [&](Index j, auto count) {
      detail::transposed_tile<decltype(count)::value, decltype(vectors)::value>(
          x, v.slice(c, vectors), j, out.slice(c, vectors));
    });
  });
}

}  // namespace robust
