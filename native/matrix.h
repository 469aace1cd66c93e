// The one matrix product: blocking, packing and threads around a tile.
//
// Sums are exact below 2^53, and are rounded to float32 once.
#pragma once

#include <functional>
#include <vector>

#include "loops/loops.h"
#include "outliers.h"
#include "tiles/tiles.h"

namespace lowprec {

// The rows are read in place, and may overlap as a convolution's patches do.
struct Left {
  const std::uint8_t* data;
  const Outliers* outliers;
  Coding coding;
  bool is_wide;
  Index rows, step;
  std::vector<Run> runs;
  std::function<void(Index first, Index count, Row* rows)> locate;

  // Adds a run, or lengthens the last one.
  void add_run(Index offset, Index groups);
};

// Term `t` of column `c` is at `offsets[t] + c * stride`.
struct Right {
  Mantissas mantissas;
  Index columns, stride;
  std::function<void(Index first_group, Index groups, Index* offsets)> terms;
};

struct Result {
  float* data;
  const float* scales;  // For each column.
  const float* bias;
};

struct RowCoding {
  Coding coding;
  int limit;  // For `Outliers`.
};

// The fastest coding that is exact for these rows, times those columns. A run has about `terms`
// terms, in groups that lie `step` bytes apart.
RowCoding coding_for(Mantissas left, Mantissas right, Index columns, Index terms, Index step);

void multiply(const Left& left, const Right& right, const Result& result);

}  // namespace lowprec
