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

struct Dropout {
  Philox state;
  float rate, scale;
};

// Sets `y[i]` to `x[i] * scale` if the `i`th uniform number is at least `rate`, and else to zero.
// It may work in place.
void dropout(const Dropout& how, const float* x, Index size, float* y);

// Does the same on one thread, for `count` values that lie `first` values into their tensor.
void drop(const Dropout& how, Index first, Index count, const float* x, float* y);

}  // namespace lowprec
