// Attention in one kernel, as `Backend.attend` describes it in tf_lowprec/backend/interface.py.
//
// It works on a block of queries at a time, so no matrix of scores exists. The backward pass
// computes them again.
#pragma once

#include "base/broadcast.h"
#include "conv/products.h"
#include "nn/dropout.h"
#include "quantize/rounding.h"

namespace lowprec {

// q: [samples, queries, heads, depth]. k: [samples, keys, key_heads, depth]. v has `value_depth` in
// place of k's depth, and so has the result in place of q's. No size is zero, and `key_heads`
// divides `heads`. Each operand has int8 mantissas, and one exponent or one for each vector.
struct Attention {
  Index samples, queries, keys, heads, key_heads, depth, value_depth;
  Fixed q, k, v;
  float scale, cap, fill;  // A cap of zero is none.
  // These three broadcast against the scores, [samples, heads, queries, keys].
  Broadcast<float> bias;
  Broadcast<std::uint8_t> mask, keeps;
  Dropout dropout;
  // A format that is per tensor has no outliers.
  Format of_weights, of_gradient;
};

void attend(const Attention& attention, float* y);

// `dbias` has the shape of the scores, and may be null.
struct AttentionGradients {
  float *dq, *dk, *dv, *dbias;
};
void attend_gradient(const Attention& attention, const Fixed& dy, AttentionGradients out);

}  // namespace lowprec
