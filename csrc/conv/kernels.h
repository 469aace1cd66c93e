// The kernels behind the three products, for each kind of geometry. No operand of theirs is empty.
#pragma once

#include "conv/products.h"

namespace lowprec {

// The step of the kernel's mantissas and the bias, for each channel of a result.
struct Columns {
  const float *steps, *bias;

  [[nodiscard]] Columns from(Index first) const { return {steps + first, bias + first}; }
};

struct Kernels {
  using Convolve = void (*)(const Geometry&, Fixed operand, Mantissas kernel, Columns, float*);

  Convolve forward;   // From `x` to `y`.
  Convolve backward;  // From `y` to `x`.
  decltype(&lowprec::weight_gradient) weight_gradient;
};

// A depthwise sum of more bytes might not fit an int32.
constexpr Index kMostDepthwiseTaps = 1 << 16;

extern const Kernels kImages;     // One group, and no depth.
extern const Kernels kDepthwise;  // A group for each channel, and no depth.
extern const Kernels kVolumes;    // One group.
extern const Kernels kGroups;

const Kernels& kernels_for(const Geometry& g);

}  // namespace lowprec
