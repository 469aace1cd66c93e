// Batch normalization in training, over all axes but the last. Both passes may work in place.
#pragma once

#include "base/types.h"

namespace lowprec {

// What the forward pass hands to the backward one. `kept` is a 16-bit copy of the input, such that
// `x - mean` is about `kept * step`. The others have a value for each channel.
struct Statistics {
  float *mean, *variance, *step;
  std::int16_t* kept;
};

struct BatchNormGradients {
  float *dx, *dgamma, *dbeta;
};

void batch_norm(const float* x, Index pixels, Index channels, const float* gamma, const float* beta,
                float epsilon, float* y, Statistics out);

// It does not read `found.mean`.
void batch_norm_gradient(const float* dy, Index pixels, Index channels, const float* gamma,
                         float epsilon, Statistics found, BatchNormGradients out);

}  // namespace lowprec
