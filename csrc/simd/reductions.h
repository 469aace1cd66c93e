// Sums and maxima over one row, for use inside a `vectorized` loop.
#pragma once

#include <array>

#include "simd/vectors.h"

namespace lowprec {

// Adds up `n` floats in an order that does not depend on the vector width.
template <int kLanes>
float sum_of(Width<kLanes> /*width*/, const float* x, Index n) {
  constexpr int kParts = 16;
  typename VectorOf<float, kLanes>::Type parts[kParts / kLanes] = {};
  Index i = 0;
  for (; i + kParts <= n; i += kParts) {
    for (Index v = 0; v < kParts / kLanes; ++v) parts[v] += load<kLanes>(x + i + v * kLanes);
  }
  std::array<float, kParts> all;
  std::memcpy(all.data(), parts, sizeof all);
  const float* at = all.data();
  const auto four = (load<4>(at) + load<4>(at + 8)) + (load<4>(at + 4) + load<4>(at + 12));
  float sum = (four[0] + four[2]) + (four[1] + four[3]);
  for (; i < n; ++i) sum += x[i];
  return sum;
}

// Returns the largest of `n` floats, or minus infinity. Whether a NaN counts depends on its sign.
inline float largest_of(const float* x, Index n) {
  // This maps floats to integers of the same order, and back. Only those have a vectorized maximum.
  const auto ordered = [](std::int32_t bits) { return bits ^ ((bits >> 31) & 0x7FFFFFFF); };
  std::int32_t top = ordered(bit_cast<std::int32_t>(-std::numeric_limits<float>::infinity()));
  for (Index i = 0; i < n; ++i) top = std::max(top, ordered(bit_cast<std::int32_t>(x[i])));
  return bit_cast<float>(ordered(top));
}

// Returns the bit pattern of the largest magnitude among `n` floats. NaN ranks above all numbers.
inline std::int32_t top_of(const float* x, Index n) {
  std::int32_t top = 0;
  for (Index i = 0; i < n; ++i) top = std::max(top, bit_cast<std::int32_t>(x[i]) & 0x7FFFFFFF);
  return top;
}

}  // namespace lowprec
