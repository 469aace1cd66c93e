// Turns a product's integer sums into its float32 result.
#pragma once

#include "simd/vectors.h"

namespace lowprec {

// Where a row of a product is read and written, and the step of its mantissas.
struct Row {
  Index left;  // The offset in the left operand, in bytes.
  Index out;
  float scale;
};

// out[row.out + c] = sums[r * stride + c] * (row.scale * scales[c]) + bias[c]
struct Finish {
  const Row* rows;
  Index row_count, columns, stride;
  const float* scales;
  const float* bias;
  float* out;
};

// Finishes `kBlock` columns at a time. The last block of a row overlaps the one before it.
template <int kBlock, class Sum>
void finish_blocks(const Sum* sums, const Finish& how) {
  for (Index r = 0; r < how.row_count; ++r, sums += how.stride) {
    const float scale = how.rows[r].scale;
    float* const out = how.out + how.rows[r].out;
    for (Index next = 0; next < how.columns; next += kBlock) {
      const Index c = next + kBlock > how.columns ? how.columns - kBlock : next;
      using Block = typename VectorOf<float, kBlock>::Type;
      const Block values = __builtin_convertvector(load<kBlock>(sums + c), Block);
      store(out + c, values * (scale * load<kBlock>(how.scales + c)) + load<kBlock>(how.bias + c));
    }
  }
}

// Scales sums of type int32 or double, adds the bias, and writes the result.
template <class Sum>
void finish(const Sum* sums, const Finish& how) {
  vectorized([=](auto width) {
    constexpr int kMost = width() * sizeof(float) / sizeof(Sum);
    if (how.columns >= kMost) return finish_blocks<kMost>(sums, how);
    if (how.columns >= 2) return finish_blocks<2>(sums, how);
    finish_blocks<1>(sums, how);
  });
}

// Adds `weight * sums` to `totals`, which hold the parts of a sum that is too long for an int32.
template <class Sum>
void accumulate(const Sum* sums, double weight, bool is_first, double* totals, Index n) {
  if (is_first) return each_value(n, [=](Index i) { totals[i] = weight * sums[i]; });
  each_value(n, [=](Index i) { totals[i] += weight * sums[i]; });
}

}  // namespace lowprec
