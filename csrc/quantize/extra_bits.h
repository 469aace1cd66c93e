// Finds how far each exponent can fall below that of its largest value, for a format with outliers.
// tf_lowprec/formats/outliers.py states the rule.
//
// It counts on one byte for each value, its size, so that the search reads little memory.
#pragma once

#include "quantize/loops.h"

namespace lowprec {

// Returns the exponent field of `x`, or one more if `x` lies beyond the bulk of mantissas of `bits`
// bits at the exponent at which it would just fit that bulk.
inline std::uint8_t size_of(float x, int bits) {
  const std::uint32_t carry = (1U << (26 - bits)) - 1;
  return static_cast<std::uint8_t>((static_cast<std::uint32_t>(magnitude(x)) + carry) >> 23);
}

// Returns each group's extra bits. At `exponents`, their largest values just fit `bits` bits.
std::vector<int> extra_bits(const std::uint8_t* sizes, Shape shape, Per per, int bits,
                            const std::vector<std::int32_t>& exponents);

}  // namespace lowprec
