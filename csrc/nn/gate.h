// The gated product `f(x) * other`. It keeps both inputs as root bytes, with a step for each row.
#pragma once

#include "base/types.h"

namespace lowprec {

// `codes` has the rows of `x` and then those of `other`, and so has `steps`.
struct GateKept {
  Index rows, columns;
  std::int8_t* codes;
  float* steps;
};

// The functions for one `f`. `y` may be `x`, and `dx` may be `dy`.
struct Gate {
  const char* name;
  void (*forward)(const float* x, const float* other, float* y, GateKept kept);
  void (*backward)(const float* dy, GateKept kept, float* dx, float* dother);
};

const std::vector<Gate>& all_gates();

}  // namespace lowprec
