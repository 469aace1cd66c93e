// Adds the outliers of a few rows of a left operand to their sums. Each multiplies one line of the
// panels.
#pragma once

#include "gemm/packing.h"
#include "simd/vectors.h"

namespace lowprec {

// An outlier's mantissa and row, and its first byte among the groups of the sum.
struct RowOutlier {
  std::int32_t mantissa, row, byte;
};

// A block of the right operand, as `pack_panels` has written it.
struct Panels {
  const std::uint32_t* data;
  Coding coding;
  Index groups, width, panel;
};

// Adds `weight` times the outliers' products to `sums`, which are of type int32 or double.
// The rows of those are `stride` apart.
template <class Sum>
void add_outliers(const RowOutlier* first, const RowOutlier* end, Panels right, int weight,
                  Sum* sums, Index stride) {
  // Integer lanes are unsigned, because the spare columns of a panel hold anything.
  using Lane = std::conditional_t<std::is_integral_v<Sum>, std::uint32_t, double>;
  const int down = 32 - 8 * bytes_of(right.coding);
  vectorized([=](auto width) {
    constexpr Index kLanes = width() * sizeof(float) / sizeof(Sum);
    using Lanes = typename VectorOf<Lane, kLanes>::Type;
    for (const RowOutlier *one = first, *next = first; one != end; one = next) {
      while (next != end && next->row == one->row) ++next;
      // A few vectors of sums stay in registers while a row's outliers are added.
      const auto add = [=](auto vectors, const std::uint32_t* groups, Index own, Sum* to) {
        constexpr int kVectors = vectors();
        Lanes totals[kVectors];
        for (int v = 0; v < kVectors; ++v) totals[v] = (Lanes)load<kLanes>(to + v * kLanes);
        for (const RowOutlier* each = one; each != next; ++each) {
          const Lane factor = static_cast<Lane>(each->mantissa) * weight;
          const int up = down - 8 * (each->byte & 3);
          const std::uint32_t* line = groups + (each->byte >> 2) * own;
#pragma GCC unroll 4
          for (int v = 0; v < kVectors; ++v) {
            const auto terms = (Integers<kLanes>)(load<kLanes>(line + v * kLanes) << up) >> down;
            totals[v] += __builtin_convertvector(terms, Lanes) * factor;
          }
        }
        for (int v = 0; v < kVectors; ++v) store(to + v * kLanes, totals[v]);
      };
      for (Index start = 0; start < right.width; start += right.panel) {
        const Index own = std::min(right.panel, right.width - start);
        const std::uint32_t* groups = right.data + start * right.groups;
        Sum* const to = sums + one->row * stride + start;
        Index c = 0;
        for (; c + 4 * kLanes <= own; c += 4 * kLanes) add(Width<4>{}, groups + c, own, to + c);
        for (; c < own; c += kLanes) add(Width<1>{}, groups + c, own, to + c);
      }
    }
  });
}

}  // namespace lowprec
