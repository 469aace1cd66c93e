#include "nn/activation.h"

#include <array>

#include "base/threads.h"

namespace lowprec {
namespace {

// Calls `body(from, to, kept)` on whole blocks. The last block is copied and filled up with zeros.
template <class Byte, class Body>
void in_blocks(const float* x, Index size, float* y, Byte* kept, Index kept_bytes, Body body) {
  const Index blocks = size / kActivationBlock, rest = size % kActivationBlock;
  in_ranges(blocks, 64, [&](Index first, Index end) {
    for (Index i = first; i < end; ++i) {
      body(x + i * kActivationBlock, y + i * kActivationBlock, kept + i * kept_bytes);
    }
  });
  if (rest == 0) return;
  std::array<float, kActivationBlock> last{};
  std::copy_n(x + size - rest, rest, last.begin());
  body(last.data(), last.data(), kept + blocks * kept_bytes);
  std::copy_n(last.begin(), rest, y + size - rest);
}

}  // namespace

void Activation::run(const float* x, Index size, float* y, std::uint8_t* kept) const {
  in_blocks(x, size, y, kept, kept_bytes, forward);
}

void Activation::run_backward(const float* dy, Index size, float* dx,
                              const std::uint8_t* kept) const {
  in_blocks(dy, size, dx, kept, kept_bytes, backward);
}

std::vector<Activation>& all_activations() {
  static std::vector<Activation> table;
  return table;
}

bool add_activation(const Activation& activation) noexcept {
  all_activations().push_back(activation);
  return true;
}

}  // namespace lowprec
