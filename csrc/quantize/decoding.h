// Reads mantissas as floats, a few neighbours at a time.
#pragma once

#include "base/side_list.h"
#include "quantize/strips.h"
#include "simd/vectors.h"

namespace lowprec {

// A tensor of 8-bit or 16-bit mantissas. Each exponent holds for `run` neighbours, as a row's does.
// With a run of one they repeat along the tensor: there is one, or one for each channel.
class Decoder {
 public:
  Decoder(Values mantissas, Exponents exponents, SideList outliers, Index run = 1)
      : mantissas_(mantissas),
        outliers_(outliers),
        steps_(exponents.steps(exponents.count)),
        run_(run) {
    for (Index i = 0; period_ > 0 && i < kStrip; ++i) steps_.push_back(steps_[i]);
  }

  // Writes the `n` values from `offset` on, which are at most a strip.
  void read(Index offset, int n, float* to) const {
    for (Index at = offset, end = 0; run_ > 1 && at < offset + n; at = end) {
      end = std::min(round_up(at + 1, run_), offset + n);
      std::fill(to + (at - offset), to + (end - offset), *steps_at(at));
    }
    const float* const steps = run_ > 1 ? to : steps_at(offset);
    with_flag(mantissas_.type == Type::kInt16, [&](auto is_wide) {
      using T = std::conditional_t<is_wide(), std::int16_t, std::int8_t>;
      const T* const from = static_cast<const T*>(mantissas_.data) + offset;
      each_value(n, [=](int i) { to[i] = static_cast<float>(from[i]) * steps[i]; });
    });
    for (const Outlier one : outliers_.within(offset, n)) {
      const Index i = one.position() - offset;
      to[i] = static_cast<float>(one.mantissa()) * (run_ > 1 ? *steps_at(offset + i) : steps[i]);
    }
  }

 private:
  [[nodiscard]] const float* steps_at(Index at) const { return &steps_[at / run_ % period_]; }

  Values mantissas_;
  SideList outliers_;
  std::vector<float> steps_;  // They go on for a strip beyond their period.
  Index run_, period_ = static_cast<Index>(steps_.size());
};

}  // namespace lowprec
