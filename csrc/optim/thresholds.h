// Rounding thresholds that cover 0 to 1 evenly over the values and over the steps, as
// `moving_thresholds` in tf_lowprec/updates/thresholds.py gives them.
#pragma once

#include <array>
#include <cstdint>

namespace lowprec {

class Thresholds {
 public:
  // `use` is 0 for the accumulator, and counts on through the slots. `of_step` is the step's own
  // threshold, and `first` the position of the first value in its tensor.
  Thresholds(int use, float of_step, std::uint32_t first)
      : per_value_(kPerValue[use] << kSpare),
        first_(first * per_value_ + (turns(of_step) * kPerTurn[use] << kSpare)) {}

  // Returns the threshold of value `i` in units of `2 ** -bits`, for at most 24 bits.
  [[nodiscard]] std::uint32_t whole(int i, int bits) const {
    return (first_ + static_cast<std::uint32_t>(i) * per_value_) >> (32 - bits);
  }
  [[nodiscard]] float share(int i) const {
    return static_cast<float>(static_cast<std::int32_t>(whole(i, kBits))) * (1.0F / kOne);
  }

 private:
  // The sums are kept in the high bits of a word, where they wrap around by themselves.
  static constexpr int kBits = 24, kSpare = 32 - kBits;
  static constexpr std::uint32_t kOne = 1U << kBits;
  static constexpr std::array<std::uint32_t, 4> kPerValue = {6949351, 12281775, 10368889, 9560335};
  static constexpr std::array<std::uint32_t, 4> kPerTurn = {1, 13505631, 2639463, 11874653};

  static std::uint32_t turns(float share) {
    return share > 0 && share < 1 ? static_cast<std::uint32_t>(share * kOne) : 0;
  }

  std::uint32_t per_value_, first_;
};

}  // namespace lowprec
