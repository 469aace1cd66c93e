// Writes outliers into a row of bytes that is coded as words, where a tile multiplies them for
// free.
#pragma once

#include "simd/vectors.h"

namespace lowprec {

// Beside 16-bit mantissas, a tile sums at most so many groups of words in one call. Bytes in those
// words then have magnitudes that add up to less than 2^16, so an int32 holds the sum.
constexpr Index kWordGroups = 255;

// It keeps that bound for any two neighbouring spans, and so for every call of a tile. Beside bytes
// a call sums up to twice as many groups, and twice the bound is well within `kMostReach`'s margin.
class WordRow {
 public:
  WordRow(std::uint8_t* words, Index count)
      : words_(reinterpret_cast<std::int16_t*>(words)),
        totals_(count == 0 ? 0 : ceil_div(count, kSpan) + 2) {
    if (count == 0) return;
    vectorized([count, from = words_, totals = totals_.data()](auto /*width*/) {
      for (Index first = 0; first < count; first += kSpan) {
        int total = 0;
        for (Index i = first; i < std::min(first + kSpan, count); ++i) total += std::abs(from[i]);
        totals[first / kSpan + 1] = total;
      }
    });
  }

  // Adds an outlier to its word, if there is room for it. Returns whether there was.
  bool take(Index at, int mantissa) {
    int* const total = &totals_[at / kSpan + 1];
    const int size = std::abs(mantissa), sum = words_[at] + mantissa;
    if (std::abs(sum) > 32767 || *total + size + std::max(total[-1], total[1]) > 65535)
      return false;
    *total += size;
    words_[at] = static_cast<std::int16_t>(sum);
    return true;
  }

 private:
  static constexpr Index kSpan = 512;
  static_assert(2 * kWordGroups <= kSpan);

  std::int16_t* words_;
  std::vector<int> totals_;  // The magnitudes of each span, with a zero before and after them.
};

}  // namespace lowprec
