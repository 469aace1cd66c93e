// ReLU and ReLU6. They keep one bit for each value, which says whether its gradient passes.
#include "nn/activation.h"
#include "simd/vectors.h"

namespace lowprec {
namespace {

// Bit `b` of byte `i` belongs to value `64 * b + i`, so that no bit has to cross a vector's lanes.
constexpr int kBytes = kActivationBlock / 8;

template <bool kCapped>
void forward(const float* x, float* y, std::uint8_t* kept) {
  vectorized([=](auto /*width*/) {
    std::int32_t bits[kBytes] = {};
    for (int b = 0, first = 0; b < 8; ++b, first += kBytes) {
      LOWPREC_INDEPENDENT
      for (int i = 0; i < kBytes; ++i) {
        // Unlike a maximum, this keeps NaN, and makes subnormals zero at every vector width.
        const float value = x[first + i], positive = value <= 0 ? 0 : value;
        y[first + i] = kCapped && positive > 6 ? 6 : positive;
        bits[i] |= (int{value > 0} & int{!kCapped || value < 6}) << b;
      }
    }
    std::copy_n(bits, kBytes, kept);
  });
}

void backward(const float* dy, float* dx, const std::uint8_t* kept) {
  vectorized([=](auto /*width*/) {
    std::int32_t bits[kBytes];
    std::copy_n(kept, kBytes, bits);
    for (int b = 0, first = 0; b < 8; ++b, first += kBytes) {
      LOWPREC_INDEPENDENT
      for (int i = 0; i < kBytes; ++i) {
        const std::int32_t passes = -((bits[i] >> b) & 1);
        dx[first + i] = bit_cast<float>(bit_cast<std::int32_t>(dy[first + i]) & passes);
      }
    }
  });
}

const bool kRelu = add_activation({"relu", kBytes, forward<false>, backward});
const bool kRelu6 = add_activation({"relu6", kBytes, forward<true>, backward});

}  // namespace
}  // namespace lowprec
