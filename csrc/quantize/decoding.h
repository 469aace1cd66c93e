// Reads mantissas as floats, a few neighbours at a time.
#pragma once

#include "base/side_list.h"
#include "quantize/strips.h"
#include "simd/vectors.h"

namespace lowprec {

// A tensor of 8-bit or 16-bit mantissas, whose exponents repeat along it: there is one, or one for
// each channel.
class Decoder {
 public:
  Decoder(Values mantissas, Exponents exponents, SideList outliers)
      : mantissas_(mantissas), outliers_(outliers), steps_(exponents.steps(exponents.count)) {
    for (Index i = 0; period_ > 0 && i < kStrip; ++i) steps_.push_back(steps_[i]);
  }

  // Writes the `n` values from `offset` on, which are at most a strip.
  void read(Index offset, int n, float* to) const {
    const float* const steps = &steps_[offset % period_];
    with_flag(mantissas_.type == Type::kInt16, [&](auto is_wide) {
      using T = std::conditional_t<is_wide(), std::int16_t, std::int8_t>;
      const T* const from = static_cast<const T*>(mantissas_.data) + offset;
      each_value(n, [=](int i) { to[i] = static_cast<float>(from[i]) * steps[i]; });
    });
    for (const Outlier one : outliers_.within(offset, n)) {
      const Index i = one.position() - offset;
      to[i] = static_cast<float>(one.mantissa()) * steps[i];
    }
  }

 private:
  Values mantissas_;
  SideList outliers_;
  std::vector<float> steps_;  // They go on for a strip beyond their period.
  Index period_ = static_cast<Index>(steps_.size());
};

}  // namespace lowprec
