// The loops that round with outliers. Each takes one strip of `n` values.
#pragma once

#include "base/side_list.h"
#include "quantize/loops.h"

namespace lowprec {

// Rounds a number of steps, as `quantize_as` does, but for mantissas of up to 24 bits.
template <bool kDither>
std::int32_t wide_mantissa(float steps, std::int32_t threshold) {
  if constexpr (!kDither) return static_cast<std::int32_t>(nearest(steps));
  const float size = __builtin_fabsf(steps);
  const auto whole = static_cast<std::int32_t>(size);
  const auto fine = static_cast<std::int32_t>((size - static_cast<float>(whole)) * 65536);
  const std::int32_t up = (fine + (threshold & 0xFFFF)) >> 16;
  return steps < 0 ? -(whole + up) : whole + up;
}

// Computes the mantissa of value `i`, which may be as large as `limit`.
template <bool kDither>
std::int32_t wide_mantissa(const float* x, const Quantization& how, float limit, int i) {
  const float steps = clip(x[i] * how.before * how.factors[i] * how.after, limit);
  return wide_mantissa<kDither>(steps, kDither ? how.thresholds[i] + how.first_threshold : 0);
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
  std::array<std::uint64_t, kStrip / 64> words;
  const unsigned marked = vectorized([=, words = words.data()](auto width) {
    unsigned any = 0;
    for (int i = 0; i < n / 64; ++i) {
      words[i] = marks_of(width, mantissas + Index{64} * i, limit);
      any |= static_cast<unsigned>(words[i] != 0) << i;
    }
    return any;
  });
  for (unsigned rest = marked; rest != 0; rest &= rest - 1) {
    const int word = __builtin_ctz(rest);
    for (std::uint64_t marks = words[word]; marks != 0; marks &= marks - 1)
      again(64 * word + __builtin_ctzll(marks));
  }
  int first = n - n % 64;
  for (; first < n; ++first) {
    if (std::abs(mantissas[first]) == limit) again(first);
  }
}

}  // namespace lowprec
