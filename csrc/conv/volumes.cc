// A convolution along three axes, as one along two. Each plane of the result counts as a sample,
// and the planes that its taps read are copied side by side, as if they were more channels.
#include "base/threads.h"
#include "conv/copies.h"
#include "conv/kernels.h"

namespace lowprec {
namespace {

constexpr Index kCopySize = 1 << 20;

// That copy: of `x` for each plane of `y`, or going backward of `y` for each plane of `x`.
struct Unfolding {
  Unfolding(const Geometry& g, bool is_forward) : flat(g), planes(is_forward ? g.d.out : g.d.in) {
    const Index stored = is_forward ? g.d.in : g.d.out,
                length = is_forward ? g.channels : g.filters;
    order = {is_forward ? g.h.in * g.w.in : g.h.out * g.w.out, length, g.d.taps, length, {}};
    flat.samples *= planes;
    flat.d = {};
    (is_forward ? flat.channels : flat.filters) *= g.d.taps;
    for (Index i = 0; i < flat.samples; ++i) {
      for (Index tap = 0; tap < g.d.taps; ++tap) {
        const Index read = is_forward ? g.d.source(i % planes, tap) : g.d.reader(i % planes, tap);
        const bool exists = read >= 0 && read < stored;
        order.starts.push_back(exists ? (i / planes * stored + read) * order.lines * length
                                      : kAbsent);
      }
    }
  }

  Geometry flat;
  Index planes;
  Order order;
};

// Exponents whose entry `i` is entry `i / repeats` of others, which start again at their end.
struct Repeated {
  Repeated(Exponents from, Index count, Index repeats) : entries(count) {
    for (Index i = 0; i < count; ++i) entries[i] = from.data[i / repeats % from.count];
  }
  [[nodiscard]] Exponents exponents() const {
    return {entries.data(), static_cast<Index>(entries.size())};
  }

  std::vector<std::int32_t> entries;
};

// The order in which the kernel's first axis comes just before its last `length` values.
Order with_depth_inside(const Geometry& g, Index length) {
  const Index plane = g.h.taps * g.w.taps * g.channels * g.filters;
  Order order = {plane / length, length, g.d.taps, length, {}};
  for (Index tap = 0; tap < g.d.taps; ++tap) order.starts.push_back(tap * plane);
  return order;
}

template <bool kIsForward>
void convolve(const Geometry& g, Fixed operand, Mantissas kernel, Columns columns, float* result) {
  const Unfolding how(g, kIsForward);
  const Repeated by_plane(operand.exponents, how.flat.samples, how.planes);
  const Indexed indexed(operand);
  const Gathered moved(kernel.values,
                       with_depth_inside(g, g.filters * (kIsForward ? g.channels : 1)));
  // A few planes are copied at a time, so that they are still in the cache for their product.
  const Index at_once = ceil_div(kCopySize * threads(), how.order.size() / how.flat.samples);
  Geometry some = how.flat;
  for (Index first = 0; first < how.flat.samples; first += at_once) {
    some.samples = std::min(at_once, how.flat.samples - first);
    const Index* const starts = &how.order.starts[first * g.d.taps];
    const Order order = {how.order.lines,
                         how.order.step,
                         g.d.taps,
                         how.order.length,
                         {starts, starts + some.samples * g.d.taps}};
    (kIsForward ? kImages.forward : kImages.backward)(
        some, Copy(indexed, order).with(by_plane.exponents().part(first, some.samples)),
        moved.mantissas(), columns, result);
    result += kIsForward ? some.y_pixels() * g.filters : some.x_pixels() * g.channels;
  }
}

void correlate(const Geometry& g, Fixed input, Fixed gradient, const float* unrounded, float* dw) {
  const Unfolding how(g, true);
  const Repeated by_plane(input.exponents, how.flat.samples, how.planes);
  const Copy unfolded(Indexed(g.is_transposed ? gradient : input), how.order);
  const Order order = with_depth_inside(g, g.channels * g.filters);
  Buffer<float> found;
  found.reserve(order.size());
  if (g.is_transposed) {
    const Repeated by_channel(gradient.exponents.part(0, g.channels), how.flat.channels, 1);
    input.exponents = by_plane.exponents();
    kImages.weight_gradient(how.flat, input, unfolded.with(by_channel.exponents()),
                            Gathered({unrounded, Type::kFloat}, how.order).floats(), found.data());
  } else {
    kImages.weight_gradient(how.flat, unfolded.with(by_plane.exponents()), gradient, unrounded,
                            found.data());
  }
  scatter(found.data(), order, dw);
}

}  // namespace

const Kernels kVolumes = {convolve<true>, convolve<false>, correlate};

}  // namespace lowprec
