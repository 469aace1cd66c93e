// Finds how far each exponent can fall below that of its largest value, for a format with outliers.
// tf_lowprec/formats/outliers.py states the rule.
//
// It counts on one byte for each value, its size, so that the search reads little memory.
#pragma once

#include "quantize/loops.h"
#include "quantize/rounding.h"

namespace lowprec {

// Returns the exponent field of `x`, or one more if `x` lies beyond the bulk of mantissas of `bits`
// bits at the exponent at which it would just fit that bulk.
inline std::uint8_t size_of(float x, int bits) {
  const std::uint32_t carry = (1U << (26 - bits)) - 1;
  return static_cast<std::uint8_t>((static_cast<std::uint32_t>(magnitude(x)) + carry) >> 23);
}

// Does what `raise_tops` does, and writes each value's size. In one loop, the arithmetic overlaps
// the wait for memory.
inline void note_sizes(const float* x, float factor, const float* factors, Format format,
                       std::int32_t* tops, std::uint8_t* sizes, int n) {
  const int bits = format.bits;
  if (format.per == Per::kChannel) {
    return each_value(n, [=](int i) {
      const float value = x[i] * factor;
      tops[i] = std::max(tops[i], magnitude(value));
      sizes[i] = size_of(value, bits);
    });
  }
  vectorized([=](auto /*width*/) {
    std::int32_t top = *tops;
    LOWPREC_INDEPENDENT
    for (int i = 0; i < n; ++i) {
      const float value = x[i] * factor * factors[i];
      top = std::max(top, magnitude(value));
      sizes[i] = size_of(value, bits);
    }
    *tops = top;
  });
}

// Returns each group's extra bits. At `exponents`, their largest values just fit the format.
std::vector<int> extra_bits(const std::uint8_t* sizes, Shape shape, Format format,
                            const std::vector<std::int32_t>& exponents);

}  // namespace lowprec
