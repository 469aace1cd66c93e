// Dropout with the random numbers of TensorFlow's `stateless_dropout`. It keeps no mask: the same
// call on the gradient draws the same one again.
#pragma once

#include <array>

#include "base/types.h"

namespace lowprec {

// The state of a Philox4x32-10 generator, with the low words first.
struct Philox {
  std::array<std::uint32_t, 2> key;
  std::array<std::uint32_t, 4> counter;
};

// Sets `y[i]` to `x[i] * scale` if the `i`th uniform number is at least `rate`, and else to zero.
// It may work in place.
void dropout(const float* x, Index size, Philox state, float rate, float scale, float* y);

}  // namespace lowprec
