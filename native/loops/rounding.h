// Finding exponents, and rounding to them.
#pragma once

#include "loops.h"

namespace lowprec::LOWPREC_WIDTH {

LOWPREC_TARGET inline std::int32_t magnitude(float x) {
  return bit_cast<std::int32_t>(x) & 0x7FFFFFFF;
}

// NaN becomes `limit`, so the result can always be cast to an integer.
LOWPREC_TARGET inline float clip(float x, float limit) {
  x = x < limit ? x : limit;
  return x > -limit ? x : -limit;
}

LOWPREC_TARGET inline float nearest(float x) { return __builtin_rintf(x); }

LOWPREC_TARGET inline std::int32_t top(const float* x, float factor, const float* factors, int n) {
  std::int32_t largest = 0;
  for (int i = 0; i < n; ++i) {
    const std::int32_t size = magnitude(x[i] * factor * factors[i]);
    largest = size > largest ? size : largest;
  }
  return largest;
}

LOWPREC_TARGET inline void raise_tops(const float* x, float factor, std::int32_t* tops, int n) {
  for (int i = 0; i < n; ++i) {
    const std::int32_t size = magnitude(x[i] * factor);
    tops[i] = size > tops[i] ? size : tops[i];
  }
}

template <class T, bool kDither>
LOWPREC_TARGET void quantize_as(const float* x, const Quantization how, T* out, int n) {
  LOWPREC_INDEPENDENT
  for (int i = 0; i < n; ++i) {
    const float steps = clip(x[i] * how.before * how.factors[i] * how.after, how.limit);
    std::int32_t mantissa = 0;
    if constexpr (kDither) {  // floor(|steps| + place / 65536), with no rounding in the sum.
      const auto fine = static_cast<std::int32_t>(__builtin_fabsf(steps) * 65536);
      const std::int32_t size = (fine + ((how.places[i] + how.first_place) & 0xFFFF)) >> 16;
      mantissa = steps < 0 ? -size : size;
    } else {
      mantissa = static_cast<std::int32_t>(nearest(steps));
    }
    if constexpr (std::is_same_v<T, float>) {
      out[i] = static_cast<float>(mantissa) * (how.steps[i] * how.step);
    } else {
      out[i] = static_cast<T>(mantissa);
    }
  }
}

template <class T>
LOWPREC_TARGET void quantize_to(const float* x, const Quantization& how, void* out, int n) {
  const auto loop = how.places == nullptr ? quantize_as<T, false> : quantize_as<T, true>;
  loop(x, how, static_cast<T*>(out), n);
}

LOWPREC_TARGET inline void quantize(const float* x, const Quantization& how, Target out, int n) {
  if (out.type == Type::kInt8) return quantize_to<std::int8_t>(x, how, out.data, n);
  if (out.type == Type::kInt16) return quantize_to<std::int16_t>(x, how, out.data, n);
  if (out.type == Type::kInt32) return quantize_to<std::int32_t>(x, how, out.data, n);
  quantize_to<float>(x, how, out.data, n);
}

template <class T>
LOWPREC_TARGET void add_as(const void* data, float* sums, int n) {
  const T* x = static_cast<const T*>(data);
  LOWPREC_INDEPENDENT
  for (int i = 0; i < n; ++i) sums[i] += static_cast<float>(x[i]);
}

LOWPREC_TARGET inline void add(Values x, float* sums, int n) {
  if (x.type == Type::kInt8) return add_as<std::int8_t>(x.data, sums, n);
  if (x.type == Type::kInt16) return add_as<std::int16_t>(x.data, sums, n);
  if (x.type == Type::kInt32) return add_as<std::int32_t>(x.data, sums, n);
  add_as<float>(x.data, sums, n);
}

}  // namespace lowprec::LOWPREC_WIDTH
