// A layer's three products. A matrix product is the convolution of images of one pixel.
#pragma once

#include "base/side_list.h"
#include "gemm/packing.h"

namespace lowprec {

// Output position `o` reads input position `o * stride + tap * dilation - before`, or zero outside.
struct Axis {
  Index in = 1, out = 1, taps = 1, stride = 1, dilation = 1, before = 0;

  [[nodiscard]] Index source(Index o, Index tap) const {
    return o * stride + tap * dilation - before;
  }
  // Undoes `source`. The result is negative if no position, however far out, reads this one.
  [[nodiscard]] Index reader(Index position, Index tap) const {
    const Index distance = position - source(0, tap);
    if (stride == 1) return distance;
    return distance % stride == 0 ? distance / stride : -1;
  }
  [[nodiscard]] bool holds(Index position) const { return position >= 0 && position < in; }
  // Counts the positions that `outputs` outputs read, from the first to the last.
  [[nodiscard]] Index span(Index outputs) const {
    return outputs == 0 ? 0 : (outputs - 1) * stride + (taps - 1) * dilation + 1;
  }
};

// x: [samples, h.in, w.in, channels]. kernel: [h.taps, w.taps, channels, filters].
// y: [samples, h.out, w.out, filters]. A depthwise kernel has one filter for each channel, and no
// axis for them.
struct Geometry {
  Index samples;
  Axis h, w;
  Index channels, filters;
  bool is_transposed = false;  // In a matrix product, the kernel may be [filters, channels].
};

// A fixed-point operand. The exponents of `x` go by sample, and those of the kernel by filter.
struct Fixed {
  Mantissas mantissas;
  Exponents exponents;
  SideList outliers{};  // A kernel has none.
};

struct Products {
  // `bias` may be null.
  void (*output)(const Geometry&, Fixed x, Fixed kernel, const float* bias, float* y);
  // The exponents of `g` go by sample, and only the kernel's largest counts.
  void (*input_gradient)(const Geometry&, Fixed g, Fixed kernel, float* dx);
  // The exponents of `g` go by filter, and only the largest of `x` counts. The outliers of `x`
  // keep their own exponents, and multiply the `unrounded` gradient. Without any it may be null.
  void (*weight_gradient)(const Geometry&, Fixed x, Fixed g, const float* unrounded, float* dw);
};

extern const Products kConvolution;
extern const Products kDepthwise;  // For at most 2^16 taps.

}  // namespace lowprec
