// The three products of a depthwise convolution. Each lane is a channel, so they need no tile.
#include <vector>

#include "cpu.h"
#include "products.h"
#include "threads.h"

namespace lowprec {
namespace {

constexpr Index kTaskSize = 1 << 14;

// Along one axis, the taps that join a position of the result to one of the operand.
struct Link {
  Index tap, position;
};
using Links = std::vector<std::vector<Link>>;

Links links_of(const Axis& axis, bool backward) {
  Links links(backward ? axis.in : axis.out);
  for (Index out = 0; out < axis.out; ++out) {
    for (Index tap = 0; tap < axis.taps; ++tap) {
      const Index in = axis.source(out, tap);
      if (axis.holds(in)) links[backward ? in : out].push_back({tap, backward ? out : in});
    }
  }
  return links;
}

const std::int8_t* bytes(const Fixed& x) {
  return static_cast<const std::int8_t*>(x.mantissas.values.data);
}

void convolve(const Geometry& g, bool backward, const Fixed& x, const Fixed& kernel,
              const float* steps, const float* bias, float* y) {
  const Links h = links_of(g.h, backward), w = links_of(g.w, backward);
  const auto height = static_cast<Index>(h.size()), width = static_cast<Index>(w.size());
  const Index x_height = backward ? g.h.out : g.h.in, x_width = backward ? g.w.out : g.w.in;
  const Index channels = g.channels, line = width * channels, lines = g.samples * height;
  if (line == 0) return;
  const Index per_task = ceil_div(kTaskSize, line);
  parallel_for(ceil_div(lines, per_task), [&](Index task, int /*slot*/) {
    std::vector<const std::int8_t*> values(g.h.taps * g.w.taps), weights(values.size());
    std::vector<std::int32_t> sums(line);
    std::vector<Row> rows(width);
    for (Index i = task * per_task; i < std::min(lines, (task + 1) * per_task); ++i) {
      const Index sample = i / height;
      const std::vector<Link>& above = h[i % height];
      for (Index j = 0; j < width; ++j) {
        Index terms = 0;
        for (const Link a : above) {
          const std::int8_t* source =
              bytes(x) + (sample * x_height + a.position) * x_width * channels;
          const std::int8_t* taps = bytes(kernel) + a.tap * g.w.taps * channels;
          for (const Link b : w[j]) {
            values[terms] = source + b.position * channels;
            weights[terms++] = taps + b.tap * channels;
          }
        }
        loops().channel_dots(values.data(), weights.data(), terms, channels, &sums[j * channels]);
        rows[j] = {0, i * line + j * channels, x.exponents.step(sample)};
      }
      loops().finish_integers(sums.data(),
                              {rows.data(), width, channels, channels, steps, bias, y});
    }
  });
}

void output(const Geometry& g, Fixed x, Fixed kernel, const float* bias, float* y) {
  std::vector<float> steps(g.channels), zeros(g.channels);
  for (Index c = 0; c < g.channels; ++c) steps[c] = kernel.exponents.step(c);
  convolve(g, false, x, kernel, steps.data(), bias != nullptr ? bias : zeros.data(), y);
}

void input_gradient(const Geometry& g, Fixed dy, Fixed kernel, float* dx) {
  const std::vector<float> steps(g.channels, power_of_two(kernel.exponents.largest())),
      zeros(g.channels);
  convolve(g, true, dy, kernel, steps.data(), zeros.data(), dx);
}

void weight_gradient(const Geometry& g, Fixed x, Fixed dy, float* dw) {
  const Index channels = g.channels, taps = g.h.taps * g.w.taps, size = taps * channels;
  const Index pixels = g.h.out * g.w.out, all = g.samples * pixels;
  // Few enough that both operands stay in cache for all taps, and that no sum leaves int32.
  const Index per_task = std::clamp<Index>(kTaskSize / std::max<Index>(channels, 1), 64, 512);
  std::vector<double> totals(threads() * size);
  parallel_for(size == 0 ? 0 : ceil_div(all, per_task), [&](Index task, int slot) {
    std::vector<const std::int8_t*> values(per_task), gradients(per_task);
    std::vector<std::int32_t> sums(channels);
    const Index first = task * per_task, end = std::min(all, first + per_task);
    for (Index tap = 0; tap < taps; ++tap) {
      const Index a = tap / g.w.taps, b = tap % g.w.taps;
      Index terms = 0, sample = first / pixels, i = first % pixels / g.w.out, j = first % g.w.out;
      for (Index pixel = first; pixel < end; j = 0) {
        const Index line = g.h.source(i, a), start = (sample * g.h.in + line) * g.w.in;
        for (; j < g.w.out && pixel < end; ++j, ++pixel) {
          if (!g.h.holds(line) || !g.w.holds(g.w.source(j, b))) continue;
          values[terms] = bytes(x) + (start + g.w.source(j, b)) * channels;
          gradients[terms++] = bytes(dy) + pixel * channels;
        }
        if (++i == g.h.out) {
          i = 0;
          ++sample;
        }
      }
      loops().channel_dots(values.data(), gradients.data(), terms, channels, sums.data());
      loops().accumulate(sums.data(), 1, false, &totals[slot * size + tap * channels], channels);
    }
  });
  for (std::size_t i = size; i < totals.size(); ++i) totals[i % size] += totals[i];
  const float step = power_of_two(x.exponents.largest());
  for (Index i = 0; i < size; ++i)
    dw[i] = static_cast<float>(totals[i]) * (step * dy.exponents.step(i % channels));
}

}  // namespace

const Products kDepthwise = {output, input_gradient, weight_gradient};

}  // namespace lowprec
