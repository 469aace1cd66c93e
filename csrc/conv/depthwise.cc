// The three products of a depthwise convolution. Each lane is a channel, so they need no tile.
//
// With a depth multiplier, each channel of `x` is first repeated for all of its filters.
#include <numeric>
#include <vector>

#include "base/buffer.h"
#include "conv/kernels.h"
#include "conv/weight_outliers.h"
#include "conv/windows.h"
#include "gemm/sums.h"

namespace lowprec {
namespace {

constexpr Index kTaskSize = 1 << 14;

template <class T>
using Terms = const T* const*;
using Bytes = Terms<std::int8_t>;

// Bytes are summed in int32, and anything wider in doubles.
template <class A, class B>
using SumOf = std::conditional_t<sizeof(A) + sizeof(B) == 2, std::int32_t, double>;

// Calls `body` with pointers to the mantissas of both operands, each of its own type.
template <class Body>
void with_mantissas(Mantissas a, Mantissas b, Body body) {
  const auto typed = [](const Mantissas& from, auto next) {
    if (from.is_wide()) return next(static_cast<const std::int16_t*>(from.values.data));
    next(static_cast<const std::int8_t*>(from.values.data));
  };
  typed(a, [&](auto* one) { typed(b, [&](auto* other) { body(one, other); }); });
}

template <int kLanes, int kVectors>
void dot_block(Bytes a, Bytes b, Index terms, Index first, std::int32_t* sums) {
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
void channel_dots(Bytes a, Bytes b, Index terms, Index channels, std::int32_t* sums) {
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

template <class A, class B>
void channel_dots(Terms<A> a, Terms<B> b, Index terms, Index channels, double* sums) {
  vectorized([=](auto /*width*/) {
    std::fill_n(sums, channels, 0);
    for (Index t = 0; t < terms; ++t) {
      const A* left = a[t];
      const B* right = b[t];
      LOWPREC_INDEPENDENT
      for (Index c = 0; c < channels; ++c) sums[c] += left[c] * right[c];
    }
  });
}

// The operand `x` with each channel repeated, and the geometry in which it has one filter.
class Repeated {
 public:
  Repeated(const Geometry& g, const Fixed& x) : geometry(with_all_channels(g)), fixed(x) {
    const Index times = g.filters / g.channels, size = x.mantissas.size;
    if (times == 1) return;
    void* const data = bytes_.reserve(size * times * bytes_of(x.mantissas.values.type));
    with_mantissas(x.mantissas, x.mantissas, [&](auto* from, auto* /*same*/) {
      auto* const to = static_cast<std::decay_t<decltype(*from)>*>(data);
      in_ranges(size, kTaskSize, [=](Index first, Index end) {
        for (Index copy = 0; copy < times; ++copy) {
          for (Index i = first; i < end; ++i) to[i * times + copy] = from[i];
        }
      });
    });
    for (const Outlier one : x.outliers) {
      for (Index copy = 0; copy < times; ++copy)
        outliers_.emplace_back(one.position() * times + copy, one.mantissa());
    }
    fixed = {{{data, x.mantissas.values.type}, size * times}, x.exponents, SideList::of(outliers_)};
  }

  static Geometry with_all_channels(Geometry g) {
    g.groups = g.channels = g.filters;
    return g;
  }

  const Geometry geometry;
  Fixed fixed;

 private:
  Buffer<char> bytes_;
  std::vector<Outlier> outliers_;
};

// Computes `y`, or going `backward` `x`. `data` has the mantissas of the operand, which is named
// `x` either way. Each value of the result adds up `merged` neighbouring channels.
template <class A, class B>
void convolve(const Geometry& g, bool backward, const Fixed& x, const A* data, const B* kernel,
              Index merged, Columns columns, float* y) {
  const Windows windows(g, backward);
  const auto readers = Windows::links_of(g.w, !backward);
  const Index channels = g.channels, width = windows.width(), line = width * channels;
  windows.in_lines([&](Index first, Index end) {
    std::vector<const A*> values(g.h.taps * g.w.taps);
    std::vector<const B*> weights(values.size());
    std::vector<SumOf<A, B>> sums(line);
    std::vector<double> totals(x.outliers.empty() && merged == 1 ? 0 : line);
    std::vector<Row> rows(width);
    for (Index i = first; i < end; ++i) {
      const auto each_term = windows.of_line(i);
      const float step = x.exponents.step(i / windows.height());
      for (Index j = 0; j < width; ++j) {
        const Index terms = each_term(j, [&](Index term, Index tap, Index offset) {
          values[term] = data + offset;
          weights[term] = kernel + tap * channels;
        });
        channel_dots(values.data(), weights.data(), terms, channels, &sums[j * channels]);
        rows[j] = {0, (i * line + j * channels) / merged, step};
      }
      const Index count = channels / merged;
      const Finish how = {rows.data(), width, count, count, columns.steps, columns.bias, y};
      if (totals.empty()) {
        finish(sums.data(), how);
        continue;
      }
      accumulate(sums.data(), 1, true, totals.data(), line);
      windows.each_line(i, [&](Index tap, Index offset, Index size) {
        for (const Outlier one : x.outliers.within(offset, size)) {
          const Index column = (one.position() - offset) / channels, c = one.position() % channels;
          for (const Link b : readers[column]) {
            totals[b.position * channels + c] +=
                static_cast<double>(one.mantissa()) * kernel[(tap + b.tap) * channels + c];
          }
        }
      });
      for (Index k = 0; k < width * count && merged > 1; ++k)
        totals[k] = std::accumulate(&totals[k * merged], &totals[k * merged] + merged, 0.0);
      finish(totals.data(), how);
    }
  });
}

void forward(const Geometry& g, Fixed x, Mantissas kernel, Columns columns, float* y) {
  const Repeated all(g, x);
  with_mantissas(all.fixed.mantissas, kernel, [&](auto* values, auto* weights) {
    convolve(all.geometry, false, all.fixed, values, weights, 1, columns, y);
  });
}

void backward(const Geometry& g, Fixed y, Mantissas kernel, Columns columns, float* x) {
  with_mantissas(y.mantissas, kernel, [&](auto* values, auto* weights) {
    convolve(Repeated::with_all_channels(g), true, y, values, weights, g.filters / g.channels,
             columns, x);
  });
}

// Sums the products of the mantissas for each tap and channel.
template <class A, class B>
std::vector<double> weight_sums(const Geometry& g, const A* x, const B* dy) {
  const Index channels = g.channels, taps = g.h.taps * g.w.taps, size = taps * channels;
  const Index pixels = g.h.out * g.w.out, all = g.samples * pixels;
  // A task takes so few pixels that both operands stay in the cache for all taps, and that no sum
  // overflows an int32.
  const Index per_task = std::clamp<Index>(kTaskSize / channels, 64, 512);
  std::vector<double> totals(threads() * size);
  parallel_for(ceil_div(all, per_task), [&](Index task, int slot) {
    std::vector<const A*> values(per_task);
    std::vector<const B*> gradients(per_task);
    std::vector<SumOf<A, B>> sums(channels);
    const Index first = task * per_task, end = std::min(all, first + per_task);
    for (Index tap = 0; tap < taps; ++tap) {
      const Index a = tap / g.w.taps, b = tap % g.w.taps;
      Index terms = 0, sample = first / pixels, i = first % pixels / g.w.out, j = first % g.w.out;
      for (Index pixel = first; pixel < end; j = 0) {
        const Index line = g.h.source(i, a), start = (sample * g.h.in + line) * g.w.in;
        for (; j < g.w.out && pixel < end; ++j, ++pixel) {
          if (!g.h.holds(line) || !g.w.holds(g.w.source(j, b))) continue;
          values[terms] = x + (start + g.w.source(j, b)) * channels;
          gradients[terms++] = dy + pixel * channels;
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
  totals.resize(size);
  return totals;
}

void correlate(const Geometry& given, Fixed input, Fixed dy, const float* unrounded, float* dw) {
  const Repeated all(given, input);
  const Geometry& g = all.geometry;
  const Fixed& x = all.fixed;
  std::vector<double> totals;
  with_mantissas(x.mantissas, dy.mantissas, [&](auto* values, auto* gradients) {
    totals = weight_sums(g, values, gradients);
  });
  const double step = power_of_two(x.exponents.largest());
  for (Index i = 0; i < static_cast<Index>(totals.size()); ++i)
    totals[i] *= step * dy.exponents.step(i % g.channels);
  for (const ChannelOutliers& outliers :
       {ChannelOutliers::of_input(g, x, unrounded), ChannelOutliers::of_gradient(g, x, dy)}) {
    with_type(outliers.other.type, [&](auto type) {
      const auto* other = static_cast<const decltype(type)*>(outliers.other.data);
      parallel_for(outliers.empty() ? 0 : g.h.taps * g.w.taps, [&](Index tap, int /*slot*/) {
        outliers.each(0, g.channels, tap, [&](Index c, double value, Index pixel) {
          totals[tap * g.channels + c] += value * other[pixel * g.channels + c];
        });
      });
    });
  }
  std::transform(totals.begin(), totals.end(), dw, [](double x) { return static_cast<float>(x); });
}

}  // namespace

const Kernels kDepthwise = {forward, backward, correlate};

}  // namespace lowprec
