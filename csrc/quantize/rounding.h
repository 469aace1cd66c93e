// Rounds to dynamic fixed point, as in tf_lowprec/formats/fixed_point.py.
#pragma once

#include "base/side_list.h"
#include "quantize/strips.h"

namespace lowprec {

// The values of `Format::outliers` for a format per channel, and for any other.
constexpr int kChannelShare = 128, kShare = 32;

struct Format {
  int bits;  // From 3 to 24, and at most 16 with a dither.
  Per per;
  bool dither;
  int outliers = 0;  // One value in so many may lie beyond the bulk. With 0 there are no outliers.
};

// Rounds `x`. An integer target gets the mantissas. A float target, which may be `x` itself, gets
// the rounded values. `exponents` may be null. Returns the outliers that an integer target lacks.
OutliersByTask quantize(const float* x, Shape shape, Format format, Target out,
                        std::int32_t* exponents);

struct Rounded {
  Target mantissas;
  std::int32_t* exponents;
  OutliersByTask outliers{};
};

// Rounds the gradient at a product's result, as `Backend.split_gradient` describes in
// tf_lowprec/backend/interface.py. With `once`, one rounding serves both backward products.
// `for_weight` is null then, and if it is not wanted. `sums` may be null too.
void split_gradient(const float* g, Shape shape, Format format, Exponents of_input,
                    Exponents of_weight, bool once, Rounded& for_input, Rounded* for_weight,
                    float* sums);

// Returns the dither's threshold at a position, in 65536ths.
constexpr std::int32_t threshold_at(Index row, Index pixel, Index channel) {
  const Index sum = 40503 * (row & 0xFFFF) + 47975 * (pixel & 0xFFFF) + 27145 * (channel & 0xFFFF);
  return static_cast<std::int32_t>(sum & 0xFFFF);
}

// Makes a table of the thresholds in the first strip. For another strip, add the threshold of its
// first pixel to each entry.
std::vector<std::int32_t> thresholds_in(const Strips& strips);

}  // namespace lowprec
