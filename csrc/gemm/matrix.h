// The one matrix product: blocking, packing and threads around a tile.
//
// Sums are exact below 2^53, and are rounded to float32 once.
#pragma once

#include <functional>
#include <vector>

#include "gemm/small_bytes.h"
#include "gemm/sums.h"
#include "simd/tiles/tiles.h"

namespace lowprec {

// The left operand. Its rows are read in place, and may overlap as a convolution's patches do.
struct Left {
  const std::uint8_t* data;
  const SmallBytes* small_bytes;
  const Scattered* outliers;  // They go by their byte in `data`. With any, `step` is 4.
  Coding coding;
  bool is_wide;
  Index rows, step;
  std::vector<Run> runs;
  std::function<void(Index first, Index count, Row* rows)> locate;

  // Adds a run, or lengthens the last one.
  void add_run(Index offset, Index groups);
};

// The right operand. Term `t` of column `c` is at `offsets[t] + c * stride`.
struct Right {
  Mantissas mantissas;
  Index columns, stride;
  std::function<void(Index first_group, Index groups, Index* offsets)> terms;
};

// Writes finished sums in place of `finish`, with more terms than the operands have.
class Finisher {
 public:
  virtual ~Finisher() = default;
  // The sums start at `column` of the result. No two threads have the same `slot`.
  virtual void finish(const std::int32_t* sums, const Finish& how, Index column, int slot) = 0;
  virtual void finish(const double* sums, const Finish& how, Index column, int slot) = 0;
};

struct Result {
  float* data;
  const float* scales;  // There is a scale and a bias for each column.
  const float* bias;
  Finisher* finisher = nullptr;
};

struct RowCoding {
  Coding coding;
  int limit;  // With `kSmallBytes`, the magnitude beyond which a mantissa is added apart.
};

// Chooses the fastest coding of the left operand that is exact beside the right one. A run has
// about `terms` terms, in groups that lie `step` bytes apart.
RowCoding coding_for(Mantissas left, Mantissas right, Index columns, Index terms, Index step);

void multiply(const Left& left, const Right& right, const Result& result);

}  // namespace lowprec
