// The exponential, and the activations that are built on it, in forms that a compiler vectorizes.
#pragma once

#include "quantize/loops.h"

namespace lowprec {

// Computes `exp(-x)` to a relative error of 3e-7, for an `x` that is not negative. Beyond 87 the
// result is zero, and NaN stays NaN.
inline float decay(float x) {
  constexpr float kShifter = 12582912;  // Adding it leaves a whole number in the low bits.
  const float shifted = x * 1.44269504F + kShifter, halvings = shifted - kShifter;
  const float r = (halvings * 0.693359375F - x) - halvings * 2.12194440e-4F;  // ln 2, in two parts.
  float sum = 1.0F / 720;
  for (const float term : {1.0F / 120, 1.0F / 24, 1.0F / 6, 0.5F, 1.0F, 1.0F}) sum = sum * r + term;
  const float y = sum * bit_cast<float>((127 - bit_cast<std::uint32_t>(shifted)) << 23);
  return x > 87 ? 0 : y;
}

inline float sigmoid(float x) {
  const float small = decay(__builtin_fabsf(x));
  return (x < 0 ? small : 1) / (1 + small);
}

// Computes the hyperbolic tangent to within 2e-7.
inline float tangent(float x) { return 2 * sigmoid(2 * x) - 1; }

// Each curve is `x * gate(x)`. `rise` is the gate's slope, given its value.
struct Gelu {
  static constexpr const char* kName = "gelu";

  // This is the normal distribution to within 2e-7, by formula 26.2.17 of Abramowitz and Stegun.
  static float gate(float x) {
    const float t = 1 / (1 + 0.2316419F * __builtin_fabsf(x));
    float sum = 1.330274429F;
    for (const float term : {-1.821255978F, 1.781477937F, -0.356563782F, 0.319381530F})
      sum = sum * t + term;
    const float tail = 0.398942280F * sum * t * decay(0.5F * x * x);
    return x < 0 ? tail : 1 - tail;
  }
  static float rise(float x, float /*gate*/) { return 0.398942280F * decay(0.5F * x * x); }
};

struct TanhGelu {
  static constexpr const char* kName = "tanh_gelu";
  static constexpr float kLinear = 1.595769122F, kCubic = kLinear * 0.044715F;

  static float gate(float x) { return sigmoid(x * (kLinear + kCubic * x * x)); }
  static float rise(float x, float gate) {
    return gate * (1 - gate) * (kLinear + 3 * kCubic * clip(x * x, 1e4F));
  }
};

struct Identity {
  static constexpr const char* kName = "identity";

  static float gate(float /*x*/) { return 1; }
  static float rise(float /*x*/, float /*gate*/) { return 0; }
};

struct Silu {
  static constexpr const char* kName = "silu";

  static float gate(float x) { return sigmoid(x); }
  static float rise(float /*x*/, float gate) { return gate * (1 - gate); }
};

}  // namespace lowprec
