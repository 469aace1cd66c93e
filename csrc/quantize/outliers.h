// The loops that round with outliers. Each takes one strip of `n` values.
#pragma once

#include "base/side_list.h"
#include "quantize/loops.h"

namespace lowprec {

// Computes the mantissa of value `i`, as `quantize_as` does, but with a limit of up to 24 bits.
template <bool kDither>
std::int32_t wide_mantissa(const float* x, const Quantization& how, float limit, int i) {
  const float steps = clip(x[i] * how.before * how.factors[i] * how.after, limit);
  if constexpr (!kDither) return static_cast<std::int32_t>(nearest(steps));
  const float size = __builtin_fabsf(steps);
  const auto whole = static_cast<std::int32_t>(size);
  const auto fine = static_cast<std::int32_t>((size - static_cast<float>(whole)) * 65536);
  const std::int32_t up = (fine + ((how.thresholds[i] + how.first_threshold) & 0xFFFF)) >> 16;
  return steps < 0 ? -(whole + up) : whole + up;
}

// The largest mantissa of value `i` is `all * each[i]`, which has its group's extra bits.
struct Limits {
  float all;
  const float* each;
};

// Writes the rounded values, outliers and all.
inline void round_strip(const float* x, const Quantization& how, Limits limits, float* out, int n) {
  with_flag(how.thresholds != nullptr, [&](auto dither) {
    each_value(n, [=](int i) {
      const std::int32_t mantissa = wide_mantissa<dither()>(x, how, limits.all * limits.each[i], i);
      out[i] = static_cast<float>(mantissa) * (how.steps[i] * how.step);
    });
  });
}

// Rounds those values again that `quantize_strip` has clipped. Each outlier among them is added to
// `found`, and its place in `mantissas` is cleared. The strip starts at the position `offset`.
template <class T>
void list_outliers(const float* x, const Quantization& how, Limits limits, Index offset,
                   T* mantissas, int n, std::vector<Outlier>& found) {
  const auto limit = static_cast<T>(how.limit);
  const auto again = [&](int i) {
    const float most = limits.all * limits.each[i];
    const std::int32_t mantissa = how.thresholds != nullptr ? wide_mantissa<true>(x, how, most, i)
                                                            : wide_mantissa<false>(x, how, most, i);
    if (std::abs(mantissa) <= limit) return;
    found.emplace_back(offset + i, mantissa);
    mantissas[i] = 0;
  };
  // Each 64 values give a word of marks, so that there is about one branch for each outlier.
  constexpr int kCount = 16 / sizeof(T);
  int first = 0;
  for (; first + 64 <= n; first += 64) {
    std::uint64_t marks = 0;
    for (int i = 0; i < 64; i += kCount) {
      const auto some = load<kCount>(mantissas + first + i);
      marks |= as_bits((some == limit) | (some == static_cast<T>(-limit))) << i;
    }
    for (; marks != 0; marks &= marks - 1) again(first + __builtin_ctzll(marks));
  }
  for (; first < n; ++first) {
    if (std::abs(mantissas[first]) == limit) again(first);
  }
}

}  // namespace lowprec
