// Max pooling, which keeps one byte for each result: the tap that it was taken from.
#pragma once

#include "conv/products.h"

namespace lowprec {

constexpr Index kMostPoolTaps = 256;

// Writes each window's largest value and its tap. Of equal values the first is taken, and NaN
// counts as the largest.
void max_pool(const Geometry& g, const float* x, float* y, std::uint8_t* choices);

// Takes values from an input at the taps that `max_pool` chose. Going `backward` it does the
// transpose, which is the gradient: it adds each result's value to the input that was chosen.
void as_chosen(const Geometry& g, bool backward, const float* from, const std::uint8_t* choices,
               float* to);

}  // namespace lowprec
