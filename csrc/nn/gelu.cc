// GELU. It keeps its input as a byte, from which a table gives the slope.
#include <cmath>

#include "nn/activation.h"
#include "quantize/loops.h"

namespace lowprec {
namespace {

// The byte counts in 24ths, as `GELU` in tf_lowprec/layers/fused/gelu.py says. Beyond its range of
// 5.3, the slope is 0 or 1.
constexpr float kPerUnit = 24;

// Computes `exp(-x)` to a relative error of 3e-7, for an `x` from 0 to 80.
float decay(float x) {
  const float halvings = nearest(x * 1.44269504F);
  const float r = (halvings * 0.693359375F - x) - halvings * 2.12194440e-4F;  // ln 2, in two parts.
  float sum = 1.0F / 720;
  for (const float term : {1.0F / 120, 1.0F / 24, 1.0F / 6, 0.5F, 1.0F, 1.0F}) sum = sum * r + term;
  return sum * bit_cast<float>((127 - static_cast<std::int32_t>(halvings)) << 23);
}

// Computes the normal distribution's tail beyond `|x|` to within 2e-7, by formula 26.2.17 of
// Abramowitz and Stegun's handbook.
float tail(float x) {
  const float t = 1 / (1 + 0.2316419F * __builtin_fabsf(x));
  float sum = 1.330274429F;
  for (const float term : {-1.821255978F, 1.781477937F, -0.356563782F, 0.319381530F})
    sum = sum * t + term;
  return 0.398942280F * sum * t * decay(clip(0.5F * x * x, 80));
}

void forward(const float* x, float* y, std::uint8_t* kept) {
  each_value(kActivationBlock, [=](int i) {
    const float value = x[i], beyond = tail(value);
    y[i] = value * (value < 0 ? beyond : 1 - beyond);
    const auto code = static_cast<std::int32_t>(nearest(clip(value * kPerUnit, 127)));
    kept[i] = static_cast<std::uint8_t>(code);
  });
}

void backward(const float* dy, float* dx, const std::uint8_t* kept) {
  static const auto kSlopes = [] {
    std::array<float, 256> slopes{};
    for (int code = -126; code <= 127; ++code) {
      const double x = code / double{kPerUnit}, density = 0.3989422804014327 * std::exp(-x * x / 2);
      const double slope = std::erfc(-x / std::sqrt(2.0)) / 2 + x * density;
      slopes[code & 255] = code == 127 ? 1 : static_cast<float>(slope);
    }
    return slopes;
  }();
  each_value(kActivationBlock,
             [=, slopes = kSlopes.data()](int i) { dx[i] = dy[i] * slopes[int{kept[i]}]; });
}

const bool kGelu = add_activation({"gelu", kActivationBlock, forward, backward});

}  // namespace
}  // namespace lowprec
