// The loops that find exponents and round to them. Each takes one strip of `n` values.
#pragma once

#include <array>

#include "quantize/strips.h"
#include "simd/vectors.h"

namespace lowprec {

// A table of factors that changes nothing.
inline constexpr auto kOnes = [] {
  std::array<float, kStrip> ones{};
  for (auto& one : ones) one = 1;
  return ones;
}();

// Holds a number for each group of values that share an exponent. For value `i` of a strip, that
// number is `all(strip) * each(strip)[i]`.
class ByGroup {
 public:
  ByGroup() = default;
  template <class Number>
  ByGroup(const Strips& strips, Per per, Number of_group) : per_(per) {
    if (per == Per::kChannel) entries_ = strips.table(of_group);
    for (Index i = 0; per != Per::kChannel && i < strips.shape.groups(per); ++i) {
      entries_.push_back(of_group(i));
    }
  }
  // Holds `2 ** (sign * exponent)` for each group.
  ByGroup(const Strips& strips, Per per, const std::vector<std::int32_t>& exponents, Index sign)
      : ByGroup(strips, per, [&](Index i) { return power_of_two(sign * exponents[i]); }) {}

  // Returns the strip's entries: a table if the groups are channels, and otherwise one entry.
  [[nodiscard]] const float* of(const Strip& s) const { return &entries_[Tops::entry_of(s, per_)]; }
  [[nodiscard]] float all(const Strip& s) const { return per_ == Per::kChannel ? 1 : *of(s); }
  [[nodiscard]] const float* each(const Strip& s) const {
    return per_ == Per::kChannel ? of(s) : kOnes.data();
  }

 private:
  Per per_ = Per::kTensor;
  std::vector<float> entries_;
};

// Returns the bit pattern of `|x|`. Compared as integers, such patterns rank NaN above all numbers.
inline std::int32_t magnitude(float x) { return bit_cast<std::int32_t>(x) & 0x7FFFFFFF; }

// Limits `x` to `±limit`. NaN becomes `limit`, so the result can always be cast to an integer.
inline float clip(float x, float limit) {
  x = x < limit ? x : limit;
  return x > -limit ? x : -limit;
}

inline float nearest(float x) { return __builtin_rintf(x); }

// Raises the strip's `tops` to the magnitudes of `x * factor`. With exponents per channel there is
// a top for each value. Otherwise there is one, and the values are also multiplied by `factors`.
inline void raise_tops(const float* x, float factor, const float* factors, Per per,
                       std::int32_t* tops, int n) {
  if (per == Per::kChannel) {
    return each_value(n, [=](int i) { tops[i] = std::max(tops[i], magnitude(x[i] * factor)); });
  }
  vectorized([=](auto /*width*/) {
    std::int32_t top = *tops;
    for (int i = 0; i < n; ++i) top = std::max(top, magnitude(x[i] * factor * factors[i]));
    *tops = top;
  });
}

// mantissa = round(clip(x * before * factors[i] * after, limit))
struct Quantization {
  float before, after, limit;
  const float* factors;
  // The dither's threshold is `thresholds[i] + first_threshold`. Without a dither this is null.
  const std::int32_t* thresholds;
  std::int32_t first_threshold;
  // A target of floats gets `mantissa * steps[i] * step` in place of the mantissa.
  const float* steps;
  float step;
};

template <class T, bool kDither>
void quantize_as(const float* x, const Quantization& how, T* out, int n) {
  each_value(n, [=](int i) {
    const float steps = clip(x[i] * how.before * how.factors[i] * how.after, how.limit);
    std::int32_t mantissa = 0;
    if constexpr (kDither) {  // This is floor(|steps| + threshold / 65536), with an exact sum.
      const auto fine = static_cast<std::int32_t>(__builtin_fabsf(steps) * 65536);
      const std::int32_t size = (fine + ((how.thresholds[i] + how.first_threshold) & 0xFFFF)) >> 16;
      mantissa = steps < 0 ? -size : size;
    } else {
      mantissa = static_cast<std::int32_t>(nearest(steps));
    }
    if constexpr (std::is_same_v<T, float>) {
      out[i] = static_cast<float>(mantissa) * (how.steps[i] * how.step);
    } else {
      out[i] = static_cast<T>(mantissa);
    }
  });
}

inline void quantize_strip(const float* x, const Quantization& how, Target out, int n) {
  with_type(out.type, [&](auto value) {
    using T = decltype(value);
    const auto loop = how.thresholds == nullptr ? quantize_as<T, false> : quantize_as<T, true>;
    loop(x, how, static_cast<T*>(out.data), n);
  });
}

// Adds values of any type to `sums`.
inline void add_strip(Values x, float* sums, int n) {
  with_type(x.type, [&](auto value) {
    const auto* values = static_cast<const decltype(value)*>(x.data);
    each_value(n, [=](int i) { sums[i] += static_cast<float>(values[i]); });
  });
}

}  // namespace lowprec
