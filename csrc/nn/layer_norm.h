// Layer and RMS normalization along the last axis. They keep the normalized values as root bytes.
#pragma once

#include "base/types.h"

namespace lowprec {

struct LayerNorm {
  Index rows, columns;
  bool is_centred;  // RMS normalization is not.
  const float* gamma;
  std::int8_t* codes;
  float* scales;  // Each row has two: the step of its codes, and one over its deviation.
};

// `y` may be `x`.
void layer_norm(const LayerNorm& norm, const float* x, const float* beta, float epsilon, float* y);

// `dx` may be `dy`.
void layer_norm_gradient(const LayerNorm& norm, const float* dy, float* dx, float* dgamma,
                         float* dbeta);

}  // namespace lowprec
