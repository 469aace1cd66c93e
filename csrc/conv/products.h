// A layer's three products. A matrix product is the convolution of images of one pixel.
#pragma once

#include "gemm/packing.h"

namespace lowprec {

// Output position `o` reads input position `o * stride + tap * dilation - before`, or zero outside.
struct Axis {
  Index in = 1, out = 1, taps = 1, stride = 1, dilation = 1, before = 0;

  [[nodiscard]] Index source(Index o, Index tap) const {
    return o * stride + tap * dilation - before;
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
};

// A fixed-point operand. The exponents of `x` go by sample, and those of the kernel by filter.
struct Fixed {
  Mantissas mantissas;
  Exponents exponents;
};

struct Products {
  // `bias` may be null.
  void (*output)(const Geometry&, Fixed x, Fixed kernel, const float* bias, float* y);
  // The exponents of `g` go by sample, and only the kernel's largest counts.
  void (*input_gradient)(const Geometry&, Fixed g, Fixed kernel, float* dx);
  // The exponents of `g` go by filter, and only the largest of `x` counts.
  void (*weight_gradient)(const Geometry&, Fixed x, Fixed g, float* dw);
};

extern const Products kConvolution;
extern const Products kDepthwise;  // For 8-bit mantissas, and at most 2^16 taps.

}  // namespace lowprec
