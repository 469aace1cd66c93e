// Adds the outliers of a few rows of a left operand to their sums. Each multiplies one line of the
// panels.
#pragma once

#include <utility>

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

// Adds `factor` times a vector of integers to as many doubles, `kPart` of them at a time.
template <int kCount, int kPart>
void add_doubles(Integers<kCount> integers, double factor, void* to) {
  std::array<std::int32_t, kCount> values;
  store(values.data(), integers);
#pragma GCC unroll 2
  for (int i = 0; i < kCount; i += kPart) {
    double* const at = static_cast<double*>(to) + i;
    Doubles<kPart> part;
    widen(Width<kPart>{}, values.data() + i, part);
    store(at, load<kPart>(at) + part * factor);
  }
}

// Adds `weight` times the products of one row's outliers to its sums. A few vectors of `Lane`s stay
// in registers meanwhile. Integer ones are unsigned, because a panel's spare columns hold anything.
template <class Lane, Index kLanes, class Sum>
void add_to_row(const RowOutlier* first, const RowOutlier* end, Panels right, int weight,
                Sum* sums) {
  using Lanes = typename VectorOf<Lane, kLanes>::Type;
  const int down = 32 - 8 * bytes_of(right.coding);
  // The vectors start at `column`, and lie in panels that are `own` columns wide.
  const auto add = [=](auto vectors, Index column, Index own) {
    constexpr int kVectors = vectors();
    std::array<const std::uint32_t*, kVectors> groups;
    Index within = column % right.panel, start = column - within;
    Lanes totals[kVectors];
#pragma GCC unroll 8
    for (int v = 0; v < kVectors; ++v) {
      groups[v] = right.data + start * right.groups + within;
      if ((within += kLanes) == right.panel) start += std::exchange(within, 0);
      totals[v] = Lanes{};
    }
    for (const RowOutlier* each = first; each != end; ++each) {
      const auto factor = static_cast<Lane>(each->mantissa);
      const int up = down - 8 * (each->byte & 3);
      const Index line = (each->byte >> 2) * own;
#pragma GCC unroll 8
      for (int v = 0; v < kVectors; ++v) {
        const auto terms = (Integers<kLanes>)(load<kLanes>(groups[v] + line) << up) >> down;
        if constexpr (std::is_integral_v<Lane>) {
          totals[v] += (Lanes)terms * factor;
        } else {
          add_doubles<kLanes, kLanes>(terms, factor, &totals[v]);
        }
      }
    }
#pragma GCC unroll 8
    for (int v = 0; v < kVectors; ++v) {
      Sum* const at = sums + column + v * kLanes;
      if constexpr (std::is_integral_v<Sum>) {
        store(at, (Lanes)load<kLanes>(at) + totals[v]);
      } else if constexpr (std::is_integral_v<Lane>) {
        add_doubles<kLanes, kLanes / 2>((Integers<kLanes>)totals[v], weight, at);
      } else {
        store(at, load<kLanes>(at) + totals[v] * static_cast<double>(weight));
      }
    }
  };
  if (first == end) return;
  const Index whole = right.width - right.width % right.panel;
  Index c = 0;
  for (; c + 8 * kLanes <= whole; c += 8 * kLanes) add(Width<8>{}, c, right.panel);
  for (; c + 2 * kLanes <= whole; c += 2 * kLanes) add(Width<2>{}, c, right.panel);
  for (; c < right.width; c += kLanes)
    add(Width<1>{}, c, c < whole ? right.panel : right.width - whole);
}

// Adds `weight` times the outliers' products to `sums`, whose rows are `stride` apart. Those are
// doubles, or int32s with a weight of 1. The order of a row's outliers may change.
template <class Sum>
void add_outliers(RowOutlier* first, RowOutlier* end, Panels right, int weight, Sum* sums,
                  Index stride) {
  const Index most_reach = (Index{1} << (32 - 8 * bytes_of(right.coding))) - 1;
  vectorized([=](auto width) {
    for (RowOutlier *one = first, *next = first; one != end; one = next) {
      while (next != end && next->row == one->row) ++next;
      Sum* const to = sums + one->row * stride;
      RowOutlier* large = next;
      // Integers are faster, so they take the outliers whose products together surely fit them.
      if constexpr (!std::is_integral_v<Sum>) {
        large = std::partition(one, next, [most = most_reach / (next - one)](RowOutlier each) {
          return std::abs(each.mantissa) <= most;
        });
        add_to_row<double, width() / 2>(large, next, right, weight, to);
      }
      add_to_row<std::uint32_t, width()>(one, large, right, weight, to);
    }
  });
}

}  // namespace lowprec
