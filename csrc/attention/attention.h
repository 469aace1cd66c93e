// Attention in one kernel, as `Backend.attend` describes it in tf_lowprec/backend/interface.py.
//
// It works on a block of queries at a time, so no matrix of scores exists. The backward pass
// computes them again.
#pragma once

#include "conv/products.h"
#include "nn/dropout.h"
#include "quantize/rounding.h"

namespace lowprec {

// A tensor that broadcasts against the scores, [samples, heads, queries, keys], but for its last
// axis. Its data may be null.
template <class T>
struct OverScores {
  const T* data;
  std::array<Index, 3> strides;

  [[nodiscard]] const T* row(Index sample, Index head, Index query) const {
    if (data == nullptr) return nullptr;
    return data + sample * strides[0] + head * strides[1] + query * strides[2];
  }
};

// q: [samples, queries, heads, depth]. k: [samples, keys, key_heads, depth]. v has `value_depth` in
// place of k's depth, and so has the result in place of q's. No size is zero, and `key_heads`
// divides `heads`. Each operand has int8 mantissas, and one exponent or one for each vector.
struct Attention {
  Index samples, queries, keys, heads, key_heads, depth, value_depth;
  Fixed q, k, v;
  float scale, cap, fill;  // A cap of zero is none.
  OverScores<float> bias;
  OverScores<std::uint8_t> mask, keeps;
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
