// Adds the outliers of a left operand's row to its sums. Each multiplies one line of the panels.
#pragma once

#include "gemm/packing.h"
#include "simd/vectors.h"

namespace lowprec {

// An outlier's mantissa, the index of its group in the sum, and its first byte within that group.
struct RowOutlier {
  std::int32_t mantissa, group, byte;
};

// A block of the right operand, as `pack_panels` has written it.
struct Panels {
  const std::uint32_t* data;
  Coding coding;
  Index groups, width, panel;
};

// Adds `weight` times the outliers' products to `sums`, which are of type int32 or double.
template <class Sum>
void add_outliers(const std::vector<RowOutlier>& outliers, Panels right, int weight, Sum* sums) {
  // Integer lanes are unsigned, because the spare columns of a panel hold anything.
  using Lane = std::conditional_t<std::is_integral_v<Sum>, std::uint32_t, double>;
  const RowOutlier *const first = outliers.data(), *const end = first + outliers.size();
  const int down = 32 - 8 * bytes_of(right.coding);
  vectorized([=](auto width) {
    constexpr int kLanes = width() * sizeof(float) / sizeof(Sum);
    using Lanes = typename VectorOf<Lane, kLanes>::Type;
    for (const RowOutlier* one = first; one != end; ++one) {
      const Lane factor = static_cast<Lane>(one->mantissa) * weight;
      const int up = down - 8 * one->byte;
      for (Index start = 0; start < right.width; start += right.panel) {
        const Index own = std::min(right.panel, right.width - start);
        const std::uint32_t* groups = right.data + start * right.groups + one->group * own;
        for (Index c = 0; c < own; c += kLanes) {
          const auto terms = (Integers<kLanes>)(load<kLanes>(groups + c) << up) >> down;
          Sum* const to = sums + start + c;
          store(to, (Lanes)load<kLanes>(to) + __builtin_convertvector(terms, Lanes) * factor);
        }
      }
    }
  });
}

}  // namespace lowprec
