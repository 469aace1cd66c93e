// ReLU and batch normalization.
#pragma once

#include "rounding.h"
#include "vectors.h"

namespace lowprec::LOWPREC_WIDTH {

// Bit b of byte i is the flag of value 64 b + i, so that no bit crosses a lane.
constexpr int kFlagBytes = kFlagBlock / 8;

LOWPREC_TARGET inline void relu(const float* x, float cap, float* y, std::uint8_t* flags) {
  std::int32_t bits[kFlagBytes] = {};
  for (int bit = 0; bit < 8; ++bit, x += kFlagBytes, y += kFlagBytes) {
    for (int i = 0; i < kFlagBytes; i += kLanes) {
      const Floats value = load<kLanes>(x + i), zero = {};
      const Integers flag = value >= cap ? Integers{} : Integers{} + (1 << bit);
      store(bits + i, load<kLanes>(bits + i) | (value > zero ? flag : Integers{}));
      const Floats capped = value > cap ? zero + cap : value;
      store(y + i, value < zero ? zero : capped);
    }
  }
  for (int i = 0; i < kFlagBytes; ++i) flags[i] = static_cast<std::uint8_t>(bits[i]);
}

LOWPREC_TARGET inline void where_flagged(const float* x, const std::uint8_t* flags, float* y) {
  std::int32_t bits[kFlagBytes];
  for (int i = 0; i < kFlagBytes; ++i) bits[i] = flags[i];
  for (int bit = 0; bit < 8; ++bit, x += kFlagBytes, y += kFlagBytes) {
    LOWPREC_INDEPENDENT
    for (int i = 0; i < kFlagBytes; ++i) {
      y[i] = bit_cast<float>(bit_cast<std::int32_t>(x[i]) & -((bits[i] >> bit) & 1));
    }
  }
}

LOWPREC_TARGET inline void moments(const float* x, const float* origins, const Moments& totals,
                                   int n) {
  const Moments to = totals;
  LOWPREC_INDEPENDENT
  for (int i = 0; i < n; ++i) {
    const float distance = x[i] - origins[i], size = __builtin_fabsf(distance);
    to.sums[i] += distance;
    to.squares[i] += distance * distance;
    to.reach[i] = size > to.reach[i] ? size : to.reach[i];
  }
}

LOWPREC_TARGET inline void normalize(const float* x, const Normalizing& tables, float* y,
                                     std::int16_t* kept, int n) {
  const Normalizing how = tables;
  LOWPREC_INDEPENDENT
  for (int i = 0; i < n; ++i) {
    const float centred = x[i] - how.mean[i];
    y[i] = centred * how.gain[i] + how.offset[i];
    const float steps = nearest(clip(centred * how.to_kept[i], 32767));
    kept[i] = static_cast<std::int16_t>(static_cast<std::int32_t>(steps));
  }
}

LOWPREC_TARGET inline void correlate(const float* dy, const std::int16_t* kept, float* sums,
                                     float* products, int n) {
  LOWPREC_INDEPENDENT
  for (int i = 0; i < n; ++i) {
    sums[i] += dy[i];
    products[i] += dy[i] * static_cast<float>(kept[i]);
  }
}

LOWPREC_TARGET inline void denormalize(const float* dy, const std::int16_t* kept,
                                       const Denormalizing& tables, float* dx, int n) {
  const Denormalizing how = tables;
  LOWPREC_INDEPENDENT
  for (int i = 0; i < n; ++i) {
    dx[i] = (dy[i] - how.mean[i] - static_cast<float>(kept[i]) * how.slope[i]) * how.gain[i];
  }
}

}  // namespace lowprec::LOWPREC_WIDTH
