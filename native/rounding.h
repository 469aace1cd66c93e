// Dynamic fixed point, as in tf_lowprec/formats/fixed_point.py.
#pragma once

#include "strips.h"

namespace lowprec {

struct Format {
  int bits;  // From 3 to 24, and at most 16 with a dither.
  Per per;
  bool dither;
};

// Writes mantissas, or to a float target their values. That may be `x` itself. `exponents` may be
// null.
void quantize(const float* x, Shape shape, Format format, Target out, std::int32_t* exponents);

struct Rounded {
  Target mantissas;
  std::int32_t* exponents;
};

// The gradient at a product's result, where all exponents are per tensor. `sums` may be null, and
// gets each channel's sum of the rounded gradient.
void split_gradient(const float* g, Shape shape, Format format, Rounded out, float* sums);

// The same with finer exponents, as `split_gradient_twice` in tf_lowprec/kernels/fused.py. `sums`
// are of the gradient as it is given.
void split_gradient_twice(const float* g, Shape shape, Format format, Exponents of_input,
                          Exponents of_weight, Rounded for_input, Rounded for_weight, float* sums);

// The dither's threshold at a position, in 65536ths.
constexpr std::int32_t place(Index row, Index pixel, Index channel) {
  const Index sum = 40503 * (row & 0xFFFF) + 47975 * (pixel & 0xFFFF) + 27145 * (channel & 0xFFFF);
  return static_cast<std::int32_t>(sum & 0xFFFF);
}

// A table of those in a row's first strip. Add the place of a strip's first pixel.
std::vector<std::int32_t> places_in(const Strips& strips);

}  // namespace lowprec
