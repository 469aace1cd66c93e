// Runs elementwise layers that keep less than their input for the backward pass.
//
// Each layer is one file, such as relu.cc, that calls `add_activation`.
#pragma once

#include <array>

#include "base/threads.h"

namespace lowprec {

constexpr int kActivationBlock = 512;

// Both functions take one block of `kActivationBlock` values, and may work in place. `forward`
// writes the `kept_bytes` bytes from which `backward` computes the block's gradient.
struct Activation {
  const char* name;
  Index kept_bytes;
  void (*forward)(const float* x, float* y, std::uint8_t* kept);
  void (*backward)(const float* dy, float* dx, const std::uint8_t* kept);

  [[nodiscard]] Index kept_size(Index size) const {
    return ceil_div(size, kActivationBlock) * kept_bytes;
  }

  // Runs `forward` or `backward` on a whole tensor. The last block is copied and filled with zeros.
  template <class Loop>
  void run(Loop loop, const float* x, Index size, float* y, std::uint8_t* kept) const {
    const Index blocks = size / kActivationBlock, rest = size % kActivationBlock;
    in_ranges(blocks, 64, [&](Index first, Index end) {
      for (Index i = first; i < end; ++i) {
        loop(x + i * kActivationBlock, y + i * kActivationBlock, kept + i * kept_bytes);
      }
    });
    if (rest == 0) return;
    std::array<float, kActivationBlock> last{};
    std::copy_n(x + size - rest, rest, last.begin());
    loop(last.data(), last.data(), kept + blocks * kept_bytes);
    std::copy_n(last.begin(), rest, y + size - rest);
  }
};

inline std::vector<Activation>& all_activations() {
  static std::vector<Activation> table;
  return table;
}

// Lists a layer in `all_activations`. It returns a value so that it can initialize a constant.
inline bool add_activation(const Activation& activation) noexcept {
  all_activations().push_back(activation);
  return true;
}

}  // namespace lowprec
