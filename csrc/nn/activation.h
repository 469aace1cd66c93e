// Runs elementwise layers that keep less than their input for the backward pass.
//
// Each layer is one file, such as relu.cc, that calls `add_activation`.
#pragma once

#include "base/types.h"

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
  // These two take a whole tensor.
  void run(const float* x, Index size, float* y, std::uint8_t* kept) const;
  void run_backward(const float* dy, Index size, float* dx, const std::uint8_t* kept) const;
};

// Lists a layer in `all_activations`. It returns a value so that it can initialize a constant.
bool add_activation(const Activation& activation) noexcept;
std::vector<Activation>& all_activations();

}  // namespace lowprec
