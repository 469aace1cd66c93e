// Keeps a row of floats as a byte each, for a backward pass: value = code * |code| * step.
//
// A code is proportional to the root of its value, so values far below the row's largest keep
// several bits. Use both functions inside a `vectorized` loop.
#pragma once

#include "quantize/loops.h"
#include "simd/reductions.h"

namespace lowprec {

// Writes the codes of `n` values, and returns their step. It is not finite if a value is not.
inline float to_root_bytes(const float* x, Index n, std::int8_t* codes) {
  const float step = bit_cast<float>(top_of(x, n)) / (127 * 127), inverse = step > 0 ? 1 / step : 0;
  LOWPREC_INDEPENDENT
  for (Index i = 0; i < n; ++i) {
    const float root = __builtin_sqrtf(__builtin_fabsf(x[i]) * inverse);
    const auto code = static_cast<std::int32_t>(nearest(root < 127 ? root : 127));
    codes[i] = static_cast<std::int8_t>(x[i] < 0 ? -code : code);  // A NaN's sign varies by CPU.
  }
  return step;
}

inline float from_root_byte(std::int8_t code, float step) {
  const auto root = static_cast<float>(code);
  return root * __builtin_fabsf(root) * step;
}

}  // namespace lowprec
