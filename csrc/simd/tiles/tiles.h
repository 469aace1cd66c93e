// A tile multiplies a few rows by a panel of columns in registers. It is all that differs between
// instruction sets in a product.
//
// The terms of a sum come in groups of 32 bits: four bytes, or two 16-bit words.
#pragma once

#include <array>

#include "base/types.h"

namespace lowprec {

constexpr int kMaxTileRows = 6;
constexpr int kMaxTileVectors = 4;

// A stretch of a row: `groups` groups, `Tile::step` bytes apart, from the byte `offset`.
struct Run {
  Index offset;
  Index groups;
};

// sums[r][c] = start[c] + the sum over all groups g of dot(group g of row r, panel[g][c]).
struct Tile {
  const std::uint8_t* const* rows;
  const Run* runs;
  Index run_count;
  Index step;
  const std::uint32_t* panel;
  const std::int32_t* start;
  std::int32_t* sums;
  Index sums_stride;
};

// What a tile needs to add up stretches of its sums in 16 bits. Its runs are then such spans, and
// gemm/spans.h explains their sizes. The results are those of the rows less their offset.
struct Spans {
  const std::int32_t *row_sizes, *panel_sizes;
  const std::uint32_t* panel_sums;  // For each span and column, the sum of each half of the groups.
  int offset;
};
constexpr Index kSpanGroups = 16;
constexpr std::int32_t kMostSpanProduct = 32767 * 32767 / (16 * 16);

// One term of a row: the index of its group, and that group with its magnitude alone in it.
struct Term {
  std::uint32_t index, group;
};

// Scattered terms of one row, to be added to its sums. Those before `positive` count negatively.
struct Terms {
  Term *negative, *positive, *end;
  const std::uint32_t* panels;  // There are `count` of them, with `groups` lines each.
  Index count, groups;
  std::int32_t* sums;
};

// The bytes that a tile takes in its rows. Those of the panel are always signed.
enum class RowBytes {
  kUpTo128,  // Or larger, as long as a pair of products does not saturate 16 bits.
  kUnsigned,
  kSigned,
};

struct Tiles {
  using ByWidth = std::array<void (*)(const Tile&), kMaxTileVectors>;

  const char* name;
  int rows, lanes, vectors;  // A panel has from 1 to `vectors` times `lanes` columns.
  RowBytes row_bytes;
  ByWidth bytes, words;
  std::array<void (*)(const Terms&), kMaxTileVectors> terms;
  // Only an instruction set that gains by spans has these.
  std::array<void (*)(const Tile&, const Spans&), kMaxTileVectors> spans{};
};

extern const Tiles kScalarTiles, kAvx2Tiles, kAvx512Tiles, kVnni256Tiles, kVnni512Tiles, kDotTiles;

}  // namespace lowprec
