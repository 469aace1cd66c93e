// The tile, for any instruction set. Define LOWPREC_TARGET first.
//
// An `Isa` has a `Vector` of int32 lanes, and `bytes` and `words`, which add the dot product of
// each lane of two vectors to a third.
#pragma once

#include "simd/tiles/tiles.h"

namespace lowprec {

// Multiplies the group at the byte `at` of each row by one line of a panel, and adds the products
// to `sums` with `kAdd`.
template <class Isa, auto kAdd, class Vector, int kVectors>
[[gnu::always_inline]] LOWPREC_TARGET inline void add_group(Vector (&sums)[Isa::kRows][kVectors],
                                                            const std::uint8_t* const* rows,
                                                            Index at, const std::uint32_t* line) {
  constexpr Index kLanes = sizeof(Vector) / 4;
  Vector right[kVectors];
#pragma GCC unroll 4
  for (int v = 0; v < kVectors; ++v) right[v] = Isa::load(line + v * kLanes);
#pragma GCC unroll 8
  for (int r = 0; r < Isa::kRows; ++r) {
    std::uint32_t group = 0;
    std::memcpy(&group, rows[r] + at, sizeof group);
    const Vector left = Vector{} + group;
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) sums[r][v] = kAdd(sums[r][v], left, right[v]);
  }
}

template <class Isa, bool kWords, int kVectors>
LOWPREC_TARGET void multiply_tile(const Tile& tile) {
  using Vector = typename Isa::Vector;
  constexpr Index kLanes = sizeof(Vector) / 4;
  const std::uint8_t* rows[Isa::kRows];
  Vector sums[Isa::kRows][kVectors];
#pragma GCC unroll 8
  for (int r = 0; r < Isa::kRows; ++r) {
    rows[r] = tile.rows[r];
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) sums[r][v] = Isa::load(tile.start + v * kLanes);
  }
  const std::uint32_t* panel = tile.panel;
  const Index step = tile.step;
  for (const Run* run = tile.runs; run != tile.runs + tile.run_count; ++run) {
    const std::uint32_t* const end = panel + run->groups * kVectors * kLanes;
    Index at = run->offset;
    do {
      add_group<Isa, kWords ? Isa::words : Isa::bytes>(sums, rows, at, panel);
      at += step;
      panel += kVectors * kLanes;
    } while (panel != end);
  }
  std::int32_t* const out = tile.sums;
  const Index stride = tile.sums_stride;
#pragma GCC unroll 8
  for (int r = 0; r < Isa::kRows; ++r) {
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) Isa::store(out + r * stride + v * kLanes, sums[r][v]);
  }
}

// Adds the terms' products for `kPanels` panels, from the panel `first` on.
template <class Isa, int kVectors, int kPanels>
[[gnu::always_inline]] LOWPREC_TARGET inline void add_to_panels(const Terms& terms, Index first) {
  using Vector = typename Isa::Vector;
  constexpr Index kLanes = sizeof(Vector) / 4, kWidth = kVectors * kLanes;
  const Index size = terms.groups * kWidth;
  Vector sums[kPanels * kVectors] = {};
  const Term* term = terms.negative;
#pragma GCC unroll 2
  for (const Term* end : {terms.positive, terms.end}) {
    for (; term != end; ++term) {
      const std::uint32_t* line = terms.panels + first * size + term->index * kWidth;
#pragma GCC unroll 8
      for (int v = 0; v < kPanels * kVectors; ++v) {
        const Vector right = Isa::load(line + v / kVectors * size + v % kVectors * kLanes);
        sums[v] = Isa::bytes(sums[v], Vector{} + term->group, right);
      }
    }
#pragma GCC unroll 8
    for (Vector& one : sums) one = -one;
  }
  std::int32_t* const out = terms.sums + first * kWidth;
#pragma GCC unroll 8
  for (int v = 0; v < kPanels * kVectors; ++v)
    Isa::store(out + v * kLanes, Isa::load(out + v * kLanes) - sums[v]);
}

// A row has few terms, so several panels go through its loop at once.
template <class Isa, int kVectors>
LOWPREC_TARGET void add_terms(const Terms& given) {
  constexpr int kPanels = 8 / kVectors;
  const Terms terms = given;
  Index first = 0;
  for (; first + kPanels <= terms.count; first += kPanels)
    add_to_panels<Isa, kVectors, kPanels>(terms, first);
  for (; first < terms.count; ++first) add_to_panels<Isa, kVectors, 1>(terms, first);
}

// What every `Isa` with `V` for its vector shares.
template <class V>
struct Lanes {
  using Vector = V;

  LOWPREC_TARGET static Vector load(const void* from) {
    Vector vector;
    std::memcpy(&vector, from, sizeof vector);
    return vector;
  }
  LOWPREC_TARGET static void store(void* to, Vector vector) {
    std::memcpy(to, &vector, sizeof vector);
  }
  // Keeps the compiler from putting a sum's addition off, which makes it run out of registers.
  LOWPREC_TARGET static Vector held(Vector sums) {
#if defined(__x86_64__) && !defined(LOWPREC_EMULATE)
    asm("" : "+v"(sums));
#endif
    return sums;
  }
};

// Unsigned, because the spare columns of a panel hold anything, and may wrap around.
using Int32x4 = std::uint32_t __attribute__((vector_size(16)));
using Int32x8 = std::uint32_t __attribute__((vector_size(32)));
using Int32x16 = std::uint32_t __attribute__((vector_size(64)));

template <class Isa, bool kWords>
constexpr Tiles::ByWidth by_width() {
  constexpr int kMost = Isa::kVectors;
  return {multiply_tile<Isa, kWords, 1>, multiply_tile<Isa, kWords, std::min(2, kMost)>,
          multiply_tile<Isa, kWords, std::min(3, kMost)>, multiply_tile<Isa, kWords, kMost>};
}

template <class Isa>
constexpr Tiles tiles_for(const char* name, RowBytes row_bytes) {
  static_assert(Isa::kRows <= kMaxTileRows && Isa::kVectors <= kMaxTileVectors);
  constexpr int kMost = Isa::kVectors;
  return {name,
          Isa::kRows,
          sizeof(typename Isa::Vector) / 4,
          Isa::kVectors,
          row_bytes,
          by_width<Isa, false>(),
          by_width<Isa, true>(),
          {add_terms<Isa, 1>, add_terms<Isa, std::min(2, kMost)>,
           add_terms<Isa, std::min(3, kMost)>, add_terms<Isa, kMost>}};
}

}  // namespace lowprec
