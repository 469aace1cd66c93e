// Rounds a weight's gradient while its floats are still in the cache.
#include "base/buffer.h"
#include "base/threads.h"
#include "conv/correlation.h"
#include "conv/kernels.h"

namespace lowprec {
namespace {

// A band of filters has about so many values. It has no fewer filters than repay a pass over `x`.
constexpr Index kBandSize = 1 << 20, kLeastFilters = 256;

// Moves the mantissas and the outliers of `count` filters to their places, from `first` on.
void place(const Rounded& band, Shape shape, Index first, Index count, Rounded& out) {
  const Index bytes = count * bytes_of(out.mantissas.type);
  in_ranges(shape.size() / shape.channels, kLeastFilters, [&](Index row, Index end) {
    for (; row < end; ++row) {
      std::memcpy(out.mantissas.from(row * shape.channels + first).data,
                  band.mantissas.from(row * count).data, bytes);
    }
  });
  for (const std::vector<Outlier>& part : band.outliers) {
    for (const Outlier one : part) {
      const Index row = one.position() / count, filter = first + one.position() % count;
      out.outliers[0].emplace_back(row * shape.channels + filter, one.mantissa());
    }
  }
}

}  // namespace

void split_weight_gradient(const Geometry& g, Fixed input, Fixed gradient, const float* unrounded,
                           Shape shape, Format format, Rounded& out) {
  const Index rows = shape.size() / std::max<Index>(g.filters, 1);
  const Index bands = std::min(shape.size() / kBandSize, g.filters / kLeastFilters);
  const bool is_apart =
      format.per == Per::kChannel && !format.dither && shape.channels == g.filters;
  Buffer<float> floats;
  if (bands < 2 || !is_apart || g.is_empty() || &kernels_for(g) != &kImages) {
    weight_gradient(g, input, gradient, unrounded, floats.reserve(shape.size()));
    out.outliers = quantize(floats.data(), shape, format, out.mantissas, out.exponents);
    return;
  }
  const Index width = round_up(ceil_div(g.filters, bands), kCacheLine);
  const Correlation correlation(g, input, gradient, unrounded);
  Buffer<std::int8_t> bytes;
  Rounded band = {{bytes.reserve(rows * width * bytes_of(out.mantissas.type)), out.mantissas.type},
                  nullptr};
  out.outliers.resize(1);
  for (Index first = 0; first < g.filters; first += width) {
    const Index count = std::min(width, g.filters - first);
    correlation.write(first, count, floats.reserve(rows * count));
    band.outliers =
        quantize(floats.data(), {1, rows, count}, format, band.mantissas, out.exponents + first);
    place(band, shape, first, count, out);
  }
  std::sort(out.outliers[0].begin(), out.outliers[0].end(),
            [](Outlier a, Outlier b) { return a.position() < b.position(); });
}

}  // namespace lowprec
