// A grouped convolution, as a plain one for each group on a copy of its channels.
#include "base/threads.h"
#include "conv/copies.h"
#include "conv/kernels.h"

namespace lowprec {
namespace {

// Calls `body(geometry, x, kernel, y)` with each group's geometry, and its share of each tensor.
template <class Body>
void each_group(const Geometry& g, Body body) {
  Geometry one = g;
  one.channels /= g.groups;
  one.filters /= g.groups;
  one.groups = 1;
  each_part(g.groups, [&](Index group) {
    const auto share = [&](Index lines, Index width) {
      return Order{lines, g.groups * width, 1, width, {group * width}};
    };
    body(one, share(g.x_pixels(), one.channels), share(g.taps() * one.channels, one.filters),
         share(g.y_pixels(), one.filters));
  });
}

template <bool kIsForward>
void convolve(const Geometry& g, Fixed operand, Mantissas kernel, Columns columns, float* result) {
  const Indexed indexed(operand);
  each_group(g, [&](const Geometry& one, const Order& x, const Order& w, const Order& y) {
    const Order &from = kIsForward ? x : y, &to = kIsForward ? y : x;
    Buffer<float> own;
    (kIsForward ? kernels_for(one).forward : kernels_for(one).backward)(
        one, Copy(indexed, from).with(operand.exponents), Gathered(kernel.values, w).mantissas(),
        columns.from(to.starts[0]), own.reserve(to.size()));
    scatter(own.data(), to, result);
  });
}

void correlate(const Geometry& g, Fixed input, Fixed gradient, const float* unrounded, float* dw) {
  const Indexed inputs(input), gradients(gradient);
  each_group(g, [&](const Geometry& one, const Order& x, const Order& w, const Order& y) {
    Buffer<float> own;
    kernels_for(one).weight_gradient(
        one, Copy(inputs, x).with(input.exponents),
        Copy(gradients, y).with(gradient.exponents.part(y.starts[0], y.length)),
        Gathered({unrounded, Type::kFloat}, y).floats(), own.reserve(w.size()));
    scatter(own.data(), w, dw);
  });
}

}  // namespace

const Kernels kGroups = {convolve<true>, convolve<false>, correlate};

}  // namespace lowprec
