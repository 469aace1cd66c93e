#include "conv/kernels.h"

namespace lowprec {
namespace {

// Gives each pixel of the result the bias, if there is one.
void fill(Index pixels, Index channels, const float* bias, float* result) {
  for (Index i = 0; i < pixels * channels; ++i)
    result[i] = bias == nullptr ? 0 : bias[i % channels];
}

}  // namespace

const Kernels& kernels_for(const Geometry& g) {
  const bool is_flat = g.d.in == 1 && g.d.out == 1 && g.d.taps == 1;
  if (g.groups == 1) return is_flat ? kImages : kVolumes;
  const bool is_depthwise = is_flat && g.groups == g.channels && g.taps() <= kMostDepthwiseTaps;
  return is_depthwise ? kDepthwise : kGroups;
}

void output(const Geometry& g, Fixed input, Fixed kernel, const float* bias, float* result) {
  if (g.is_empty())
    return fill(g.is_transposed ? g.x_pixels() : g.y_pixels(), g.outputs(), bias, result);
  const std::vector<float> steps = kernel.exponents.steps(g.outputs());
  const std::vector<float> zeros(bias == nullptr ? g.outputs() : 0);
  const auto convolve = g.is_transposed ? kernels_for(g).backward : kernels_for(g).forward;
  convolve(g, input, kernel.mantissas, {steps.data(), bias != nullptr ? bias : zeros.data()},
           result);
}

void input_gradient(const Geometry& g, Fixed gradient, Fixed kernel, float* result) {
  if (g.is_empty())
    return fill(g.is_transposed ? g.y_pixels() : g.x_pixels(), g.inputs(), nullptr, result);
  const std::vector<float> steps(g.inputs(), power_of_two(kernel.exponents.largest())),
      zeros(g.inputs());
  const auto convolve = g.is_transposed ? kernels_for(g).forward : kernels_for(g).backward;
  convolve(g, gradient, kernel.mantissas, {steps.data(), zeros.data()}, result);
}

void weight_gradient(const Geometry& g, Fixed input, Fixed gradient, const float* unrounded,
                     float* result) {
  if (g.is_empty()) return fill(g.taps() * (g.channels / g.groups), g.filters, nullptr, result);
  kernels_for(g).weight_gradient(g, input, gradient, unrounded, result);
}

}  // namespace lowprec
