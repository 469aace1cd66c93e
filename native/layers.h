// ReLU and batch normalization, which keep little for the backward pass. Each may work in place.
#pragma once

#include <optional>

#include "loops/loops.h"

namespace lowprec {

constexpr Index flag_bytes(Index size) { return round_up(size, kFlagBlock) / 8; }

// Keeps one bit for each value.
void relu(const float* x, Index size, std::optional<float> cap, float* y, std::uint8_t* flags);
void relu_gradient(const float* dy, Index size, const std::uint8_t* flags, float* dx);

// All but `kept` have a value for each channel. `x - mean` is about `kept * step`.
struct Statistics {
  float *mean, *variance, *step;
  std::int16_t* kept;
};

void normalize(const float* x, Index pixels, Index channels, const float* gamma, const float* beta,
               float epsilon, float* y, Statistics out);

struct Kept {
  const float *variance, *step;
  const std::int16_t* values;
};

struct NormalizeGradients {
  float *dx, *dgamma, *dbeta;
};

void normalize_gradient(const float* dy, Index pixels, Index channels, const float* gamma,
                        float epsilon, Kept kept, NormalizeGradients out);

}  // namespace lowprec
