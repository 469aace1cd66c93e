// A tile multiplies a few rows by a panel of columns in registers. It is all that differs between
// instruction sets in a product.
//
// The terms of a sum come in groups of 32 bits: four bytes, or two 16-bit words.
#pragma once

#include <array>

#include "../common.h"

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

// The bytes that a tile takes in its rows. Those of the panel are always signed.
enum class RowBytes {
  kUpTo128,  // A pair of larger products would saturate 16 bits.
  kUnsigned,
  kSigned,
};

struct Tiles {
  using ByWidth = std::array<void (*)(const Tile&), kMaxTileVectors>;

  const char* name;
  int rows, lanes, vectors;  // A panel has from 1 to `vectors` times `lanes` columns.
  RowBytes row_bytes;
  ByWidth bytes, words;
};

extern const Tiles kScalarTiles, kAvx2Tiles, kAvx512Tiles, kVnni256Tiles, kVnni512Tiles, kDotTiles;

}  // namespace lowprec
