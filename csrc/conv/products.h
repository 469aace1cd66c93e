// A layer's three products. A matrix product is the convolution of images of one pixel.
#pragma once

#include "base/side_list.h"
#include "gemm/packing.h"
#include "quantize/rounding.h"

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

// x: [samples, d.in, h.in, w.in, channels]. y: [samples, d.out, h.out, w.out, filters].
// kernel: [d.taps, h.taps, w.taps, channels / groups, filters].
struct Geometry {
  Index samples;
  Axis h, w;
  Index channels, filters;
  // Whether the layer goes from `y` to `x`. A transposed convolution does, and so does a matrix
  // product whose kernel has a row for each output. It then has one group.
  bool is_transposed = false;
  Index groups = 1;
  Axis d{};

  [[nodiscard]] Index x_pixels() const { return samples * d.in * h.in * w.in; }
  [[nodiscard]] Index y_pixels() const { return samples * d.out * h.out * w.out; }
  [[nodiscard]] Index taps() const { return d.taps * h.taps * w.taps; }
  // Whether no sum has a term. The other sizes then take no memory, and can be enormous.
  [[nodiscard]] bool is_empty() const {
    return std::min({samples, channels, filters, d.in, h.in, w.in, d.out, h.out, w.out}) == 0;
  }
  // These count the channels of the layer's input and of its output.
  [[nodiscard]] Index inputs() const { return is_transposed ? filters : channels; }
  [[nodiscard]] Index outputs() const { return is_transposed ? channels : filters; }
};

// A fixed-point operand.
struct Fixed {
  Mantissas mantissas;
  Exponents exponents;
  SideList outliers{};  // A kernel has none.
};

// The exponents of the `input` go by sample, and those of the kernel by output. `bias` may be null.
void output(const Geometry& g, Fixed input, Fixed kernel, const float* bias, float* result);
// The exponents of the `gradient` go by sample, and only the kernel's largest counts.
void input_gradient(const Geometry& g, Fixed gradient, Fixed kernel, float* result);
// The exponents of the `gradient` go by output, and only the input's largest counts. The input's
// outliers keep their own, and multiply the `unrounded` gradient. Without any it may be null.
void weight_gradient(const Geometry& g, Fixed input, Fixed gradient, const float* unrounded,
                     float* result);
// Rounds that gradient as `quantize` does. A large one never exists whole in float, if its
// exponents go by filter.
void split_weight_gradient(const Geometry& g, Fixed input, Fixed gradient, const float* unrounded,
                           Shape shape, Format format, Rounded& out);

}  // namespace lowprec
