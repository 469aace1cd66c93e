// A rotary position embedding, as `Backend.rotate` describes it in tf_lowprec/backend/interface.py.
#pragma once

#include "base/broadcast.h"

namespace lowprec {

struct Rotation {
  std::array<Index, 4> dims;  // The last is even.
  Broadcast<float> cosines, sines;
  bool is_transposed;  // The transposed map gives the gradient.
};

// `y` may be `x`.
void rotate(const Rotation& how, const float* x, float* y);

}  // namespace lowprec
