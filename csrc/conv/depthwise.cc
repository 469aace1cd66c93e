// The three products of a depthwise convolution. Each lane is a channel, so they need no tile.
#include <vector>

#include "conv/windows.h"
#include "gemm/sums.h"

namespace lowprec {
namespace {

constexpr Index kTaskSize = 1 << 14;

const std::int8_t* bytes(const Fixed& x) {
  return static_cast<const std::int8_t*>(x.mantissas.values.data);
}

using Terms = const std::int8_t* const*;

template <int kLanes, int kVectors>
void dot_block(Terms a, Terms b, Index terms, Index first, std::int32_t* sums) {
  Integers<kLanes> block[kVectors] = {}, left, right;
  for (Index t = 0; t < terms; ++t) {
#pragma GCC unroll 4
    for (Index v = 0; v < kVectors; ++v) {
      widen(Width<kLanes>{}, a[t] + first + v * kLanes, left);
      widen(Width<kLanes>{}, b[t] + first + v * kLanes, right);
      block[v] += left * right;
    }
  }
#pragma GCC unroll 4
  for (Index v = 0; v < kVectors; ++v) store(sums + first + v * kLanes, block[v]);
}

// Sets `sums[c]` to the sum over `t` of `a[t][c] * b[t][c]`.
void channel_dots(Terms a, Terms b, Index terms, Index channels, std::int32_t* sums) {
  vectorized([=](auto width) {
    constexpr Index kLanes = width();
    Index c = 0;
    for (; c + 4 * kLanes <= channels; c += 4 * kLanes) dot_block<kLanes, 4>(a, b, terms, c, sums);
    for (; c < channels && channels >= kLanes; c += kLanes) {
      dot_block<kLanes, 1>(a, b, terms, std::min(c, channels - kLanes), sums);
    }
    for (; c < channels; ++c) {
      sums[c] = 0;
      for (Index t = 0; t < terms; ++t) sums[c] += a[t][c] * b[t][c];
    }
  });
}

// Computes the output, or going `backward` the input's gradient.
void convolve(const Geometry& g, bool backward, const Fixed& x, const Fixed& kernel,
              const float* steps, const float* bias, float* y) {
  const Windows windows(g, backward);
  const Index channels = g.channels, width = windows.width(), line = width * channels;
  windows.in_lines([&](Index first, Index end) {
    std::vector<const std::int8_t*> values(g.h.taps * g.w.taps), weights(values.size());
    std::vector<std::int32_t> sums(line);
    std::vector<Row> rows(width);
    for (Index i = first; i < end; ++i) {
      const auto each_term = windows.of_line(i);
      const float step = x.exponents.step(i / windows.height());
      for (Index j = 0; j < width; ++j) {
        const Index terms = each_term(j, [&](Index term, Index tap, Index offset) {
          values[term] = bytes(x) + offset;
          weights[term] = bytes(kernel) + tap * channels;
        });
        channel_dots(values.data(), weights.data(), terms, channels, &sums[j * channels]);
        rows[j] = {0, i * line + j * channels, step};
      }
      finish(sums.data(), {rows.data(), width, channels, channels, steps, bias, y});
    }
  });
}

void output(const Geometry& g, Fixed x, Fixed kernel, const float* bias, float* y) {
  const std::vector<float> steps = kernel.exponents.steps(g.channels), zeros(g.channels);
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
  // A task takes so few pixels that both operands stay in the cache for all taps, and that no sum
  // overflows an int32.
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
      channel_dots(values.data(), gradients.data(), terms, channels, sums.data());
      accumulate(sums.data(), 1, false, &totals[slot * size + tap * channels], channels);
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
