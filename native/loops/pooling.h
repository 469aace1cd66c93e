// One pixel of max pooling, in vectors of channels. The last vector overlaps the one before.
#pragma once

#include "vectors.h"

namespace lowprec::LOWPREC_WIDTH {

template <int kBlock = kLanes>
LOWPREC_TARGET void largest_term(const PoolTerm* terms, Index count, Index channels, float* y,
                                 std::uint8_t* choices) {
  if constexpr (kBlock > 1) {
    if (channels < kBlock) return largest_term<kBlock / 2>(terms, count, channels, y, choices);
  }
  using Taps = typename VectorOf<std::int32_t, kBlock>::Type;
  using Bytes = typename VectorOf<std::uint8_t, kBlock>::Type;
  for (Index next = 0; next < channels; next += kBlock) {
    const Index c = std::min(next, channels - kBlock);
    auto largest = load<kBlock>(terms[0].values + c);
    Taps tap = Taps{} + terms[0].tap;
    for (Index t = 1; t < count; ++t) {
      const auto value = load<kBlock>(terms[t].values + c);
      // NOLINTBEGIN(misc-redundant-expression): only NaN differs from itself.
      tap = value > largest ? Taps{} + terms[t].tap : tap;
      tap = value != value ? Taps{} + terms[t].tap : tap;
      largest = value > largest ? value : largest;
      largest = value != value ? value : largest;
      // NOLINTEND(misc-redundant-expression)
    }
    store(y + c, largest);
    store(choices + c, __builtin_convertvector(tap, Bytes));
  }
}

template <int kBlock = kLanes>
LOWPREC_TARGET void chosen_terms(const PoolTerm* terms, Index count, Index channels, float* sums) {
  if constexpr (kBlock > 1) {
    if (channels < kBlock) return chosen_terms<kBlock / 2>(terms, count, channels, sums);
  }
  using Block = typename VectorOf<float, kBlock>::Type;
  using Taps = typename VectorOf<std::int32_t, kBlock>::Type;
  for (Index next = 0; next < channels; next += kBlock) {
    const Index c = std::min(next, channels - kBlock);
    Block sum = {};
    for (Index t = 0; t < count; ++t) {
      const auto* bytes = reinterpret_cast<const std::int8_t*>(terms[t].choices + c);
      Taps taps;
      if constexpr (kBlock == kLanes) {
        taps = widened(bytes);
      } else {
        taps = __builtin_convertvector(load<kBlock>(bytes), Taps);
      }
      const auto tap = static_cast<std::int8_t>(terms[t].tap);
      sum += taps == tap ? load<kBlock>(terms[t].values + c) : Block{};
    }
    store(sums + c, sum);
  }
}

}  // namespace lowprec::LOWPREC_WIDTH
