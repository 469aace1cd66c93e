// Lets the update's loops read and write a slot of one-byte floats, operation for operation as in
// tf_lowprec/formats/byte_float.py.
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
        inverse_step_(*piece.slots[slot].inverse_steps),
        thresholds_(slot + 1, piece.coefficients.threshold, piece.first),
        tops_(piece.slots[slot].tops),
        top_(*tops_) {}

  [[nodiscard]] float get(int i) const {
    const std::int32_t code = stored_[i];  // NOLINT(bugprone-signed-char-misuse): it is a number.
    const std::int32_t size = kIsSigned ? __builtin_abs(code) : code & 0xFF;
    const auto z = bit_cast<float>((size << kShift) + kOne);
    const float y = (z - 1 < z * 0.5F ? z - 1 : z * 0.5F) * old_step_;
    return kIsSigned ? __builtin_copysignf(y, bit_cast<float>(code)) : y;
  }

  void store(int i, float x) {
    if constexpr (kWrites) {
      const float y = __builtin_fabsf(x) * inverse_step_, z = y + 1 > y + y ? y + 1 : y + y;
      const std::uint32_t dither = thresholds_.whole(i) >> (Thresholds::kBits - kShift);
      const auto size =
          static_cast<std::int32_t>((bit_cast<std::uint32_t>(z) - kOne + dither) >> kShift);
      stored_[i] = static_cast<std::int8_t>(kIsSigned && x < 0 ? -size : size);
    } else {
      top_ = magnitude(x) > top_ ? magnitude(x) : top_;
    }
  }
  void close() const { *tops_ = top_; }

 private:
  static constexpr bool kIsSigned = kExponentBits + kFractionBits < 8;
  static constexpr std::int32_t kShift = 23 - kFractionBits, kOne = 127 << 23;

  std::int8_t* stored_;
  float old_step_, inverse_step_;
  Thresholds thresholds_;
  std::int32_t* tops_;
  std::int32_t top_;
};

}  // namespace lowprec
