// What follows a tile, and the product of a depthwise convolution.
#pragma once

#include "vectors.h"

namespace lowprec::LOWPREC_WIDTH {

// In vectors of `kBlock` columns. The last overlaps the one before.
template <int kBlock, class Sum>
LOWPREC_TARGET void finish_blocks(const Sum* sums, const Finish how) {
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

template <class Sum>
LOWPREC_TARGET void finish(const Sum* sums, const Finish& how) {
  constexpr int kMost = sizeof(Floats) / sizeof(Sum);
  if (how.columns >= kMost) return finish_blocks<kMost>(sums, how);
  if (how.columns >= 2) return finish_blocks<2>(sums, how);
  finish_blocks<1>(sums, how);
}

LOWPREC_TARGET inline void accumulate(const std::int32_t* sums, double weight, bool first,
                                      double* totals, Index n) {
  if (first) {
    for (Index i = 0; i < n; ++i) totals[i] = weight * sums[i];
  } else {
    for (Index i = 0; i < n; ++i) totals[i] += weight * sums[i];
  }
}

template <int kVectors>
LOWPREC_TARGET void dot_block(const std::int8_t* const* a, const std::int8_t* const* b, Index terms,
                              Index first, std::int32_t* sums) {
  Integers block[kVectors] = {};
  for (Index t = 0; t < terms; ++t) {
#pragma GCC unroll 4
    for (Index v = 0; v < kVectors; ++v) {
      block[v] += widened(a[t] + first + v * kLanes) * widened(b[t] + first + v * kLanes);
    }
  }
#pragma GCC unroll 4
  for (Index v = 0; v < kVectors; ++v) store(sums + first + v * kLanes, block[v]);
}

LOWPREC_TARGET inline void channel_dots(const std::int8_t* const* a, const std::int8_t* const* b,
                                        Index terms, Index channels, std::int32_t* sums) {
  Index c = 0;
  for (; c + Index{4} * kLanes <= channels; c += Index{4} * kLanes)
    dot_block<4>(a, b, terms, c, sums);
  for (; c < channels && channels >= kLanes; c += kLanes) {
    dot_block<1>(a, b, terms, std::min(c, channels - kLanes), sums);
  }
  for (; c < channels; ++c) {
    sums[c] = 0;
    for (Index t = 0; t < terms; ++t) sums[c] += a[t][c] * b[t][c];
  }
}

}  // namespace lowprec::LOWPREC_WIDTH
