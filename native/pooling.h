// Max pooling, which keeps one byte for each result: the tap that it was taken from.
#pragma once

#include "products.h"

namespace lowprec {

constexpr Index kMostPoolTaps = 256;

// Of equal values the first is taken. NaN counts as the largest.
void max_pool(const Geometry& g, const float* x, float* y, std::uint8_t* choices);

// Takes from `x` where `max_pool` did. `backward` is the transpose of that, from `y` to `x`.
void as_chosen(const Geometry& g, bool backward, const float* from, const std::uint8_t* choices,
               float* to);

}  // namespace lowprec
