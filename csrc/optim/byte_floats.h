// Lets the update's loops read and write a slot of one-byte floats, as in
// tf_lowprec/formats/byte_float.py. To save a product, they work at the step's scale and not at 1.
#pragma once

#include "optim/cells.h"
#include "optim/thresholds.h"

namespace lowprec {

// A `Part` that holds such floats, with one exponent for the whole tensor. They have a sign if the
// two fields leave a bit for it. It is used as `Cells` is.
template <int kExponentBits, int kFractionBits, bool kWrites>
class ByteFloats {
 public:
  ByteFloats(const Piece& piece, int slot)
      : stored_(static_cast<std::int8_t*>(piece.slots[slot].stored.data)),
        old_step_(*piece.slots[slot].old_steps),
        step_(*piece.slots[slot].steps),
        thresholds_(slot + 1, piece.coefficients.threshold, piece.first),
        tops_(piece.slots[slot].tops),
        top_(*tops_) {}

  [[nodiscard]] float get(int i) const {
    const std::int32_t code = stored_[i];  // NOLINT(bugprone-signed-char-misuse): it is a number.
    const std::uint32_t size = kIsSigned ? __builtin_abs(code) : code & 0xFF;
    const auto z = bit_cast<float>((size << kShift) + bit_cast<std::uint32_t>(old_step_));
    const float y = z - old_step_ < z * 0.5F ? z - old_step_ : z * 0.5F;
    return kIsSigned ? __builtin_copysignf(y, bit_cast<float>(code)) : y;
  }

  void store(int i, float x) {
    if constexpr (kWrites) {
      const float y = kIsSigned ? __builtin_fabsf(x) : x, z = y + step_ > y + y ? y + step_ : y + y;
      const std::uint32_t fields = bit_cast<std::uint32_t>(z) - bit_cast<std::uint32_t>(step_);
      const auto size =
          static_cast<std::int32_t>((fields + thresholds_.whole(i, kShift)) >> kShift);
      stored_[i] = static_cast<std::int8_t>(kIsSigned && x < 0 ? -size : size);
    } else {
      top_ = magnitude(x) > top_ ? magnitude(x) : top_;
    }
  }
  void close() const { *tops_ = top_; }

 private:
  static constexpr bool kIsSigned = kExponentBits + kFractionBits < 8;
  static constexpr int kShift = 23 - kFractionBits;

  std::int8_t* stored_;
  float old_step_, step_;
  Thresholds thresholds_;
  std::int32_t* tops_;
  std::int32_t top_;
};

}  // namespace lowprec
