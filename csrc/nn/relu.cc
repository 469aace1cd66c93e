// ReLU and ReLU6. They keep one bit for each value, which says whether its gradient passes.
#include "nn/activation.h"
#include "simd/vectors.h"

namespace lowprec {
namespace {

// Bit `b` of byte `i` belongs to value `64 * b + i`, so that no bit has to cross a vector's lanes.
constexpr int kBytes = kActivationBlock / 8;

template <bool kCapped>
void forward(const float* x, float* y, std::uint8_t* kept) {
  each_value(kBytes, [=](int i) {
    std::int32_t bits = 0;
#pragma GCC unroll 8
    for (int b = 0; b < 8; ++b) {
      const float value = x[kBytes * b + i], capped = kCapped && value > 6 ? 6 : value;
      bits |= (value > 0 ? 1 << b : 0) & (kCapped && value >= 6 ? 0 : -1);
      // Unlike a maximum, this keeps NaN, and makes subnormals zero at every vector width.
      y[kBytes * b + i] = value <= 0 ? 0 : capped;
    }
    kept[i] = static_cast<std::uint8_t>(bits);
  });
}

void backward(const float* dy, float* dx, const std::uint8_t* kept) {
  each_value(kBytes, [=](int i) {
    const std::int32_t bits = kept[i];
#pragma GCC unroll 8
    for (int b = 0; b < 8; ++b) {
      const std::int32_t passes = -((bits >> b) & 1);
      dx[kBytes * b + i] = bit_cast<float>(bit_cast<std::int32_t>(dy[kBytes * b + i]) & passes);
    }
  });
}

const bool kRelu = add_activation({"relu", kBytes, forward<false>, backward});
const bool kRelu6 = add_activation({"relu6", kBytes, forward<true>, backward});

}  // namespace
}  // namespace lowprec
