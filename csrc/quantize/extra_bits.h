// Finds how far each exponent can fall below that of its largest value, for a format with outliers.
// tf_lowprec/formats/outliers.py states the rule.
//
// It counts on one byte for each value, its size, so that the search reads little memory.
#pragma once

#include "quantize/loops.h"
#include "quantize/rounding.h"

namespace lowprec {

// Returns the exponent field of `x`, or one more if `x` lies beyond the bulk of mantissas of `bits`
// bits at the exponent at which it would just fit that bulk.
inline std::uint8_t size_of(float x, int bits) {
  const std::uint32_t carry = (1U << (26 - bits)) - 1;
  return static_cast<std::uint8_t>((static_cast<std::uint32_t>(magnitude(x)) + carry) >> 23);
}

// Returns the least magnitude whose `size_of` is at least `size`.
inline std::int32_t least_of_size(std::uint8_t size, int bits) {
  return (std::int32_t{size} << 23) - ((1 << (26 - bits)) - 1);
}

// Does what `raise_tops` does, and writes each value's size. In one loop, the arithmetic overlaps
// the wait for memory.
inline void note_sizes(const float* x, float factor, const float* factors, Format format,
                       std::int32_t* tops, std::uint8_t* sizes, int n) {
  const int bits = format.bits;
  if (format.per == Per::kChannel) {
    return each_value(n, [=](int i) {
      const float value = x[i] * factor;
      tops[i] = std::max(tops[i], magnitude(value));
      sizes[i] = size_of(value, bits);
    });
  }
  vectorized([=](auto /*width*/) {
    std::int32_t top = *tops;
    LOWPREC_INDEPENDENT
    for (int i = 0; i < n; ++i) {
      const float value = x[i] * factor * factors[i];
      top = std::max(top, magnitude(value));
      sizes[i] = size_of(value, bits);
    }
    *tops = top;
  });
}

// The search for one group's extra bits. While it is open, count the sizes from `least()` up, and
// give the count to `take`.
class Search {
 public:
  Search() = default;
  Search(int exponent, Format format, Index size)
      : top_(exponent + format.bits - 2 + 127),
        fewest_(format.dither || format.outliers == kChannelShare ? 4 : 1),
        most_(exponent == kNonFinite ? 0
                                     : std::min({16, 24 - format.bits, exponent - kMinExponent})),
        allowed_(std::max(size / format.outliers, std::min<Index>(ceil_div(size, 4), 4))) {}

  [[nodiscard]] bool is_open() const { return found_ < most_ && fewest_ <= most_; }
  [[nodiscard]] int found() const { return found_; }
  [[nodiscard]] std::uint8_t least() const { return top_ - trial(); }

  // Whether a count of only some of the sizes already decides the trial.
  [[nodiscard]] bool is_refuted_by(Index count) const { return count > allowed_; }

  void take(Index count) { take(trial(), count); }
  // Takes the count for any number of extra bits above those found.
  void take(int bits, Index count) {
    if (!is_open() || bits > most_) return;
    if (count <= allowed_) {
      found_ = bits;
    } else {
      most_ = bits - 1;
    }
  }

  // Most groups get few extra bits, so the trials grow from there before they bisect.
  [[nodiscard]] int trial() const {
    return found_ == 0 ? fewest_ : std::min(2 * found_, (found_ + most_ + 1) / 2);
  }

 private:
  int top_ = 0, fewest_ = 1, most_ = 0, found_ = 0;
  Index allowed_ = 0;
};

// Returns each group's extra bits. At `exponents`, their largest values just fit the format.
std::vector<int> extra_bits(const std::uint8_t* sizes, Shape shape, Format format,
                            const std::vector<std::int32_t>& exponents);

}  // namespace lowprec
