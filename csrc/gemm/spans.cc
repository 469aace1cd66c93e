#include "gemm/spans.h"

#include "simd/vectors.h"

namespace lowprec {
namespace {

constexpr Index kLanes = 8;
using Words = VectorOf<std::int16_t, 2 * kLanes>::Type;
using Sizes = VectorOf<std::uint16_t, 2 * kLanes>::Type;

// Returns the sum of two squares in units of 16, rounded down. A span of them fits 16 bits.
Sizes size_of(Words first, Words second) {
  return ((Sizes)(first * first) + (Sizes)(second * second)) >> 4;
}

// Makes up for the rounding in each group.
std::int32_t bound_of(std::uint32_t size) { return static_cast<std::int32_t>(size + kSpanGroups); }

// Measures the `kSpanGroups` groups that lie side by side from `groups` on.
std::int32_t row_size(const std::uint8_t* groups, std::int16_t offset) {
  Sizes total{};
  for (Index g = 0; g < kSpanGroups; g += kLanes) {
    const auto pairs = (Sizes)load<4 * kLanes>(groups + 4 * g);
    total += size_of((Words)(pairs & 255) - offset, (Words)(pairs >> 8) - offset);
  }
  // Both halves of a group are added up at once, since the lower one cannot carry.
  std::array<std::uint32_t, kLanes> each{};
  store(each.data(), total);
  std::uint32_t halves = 0;
#pragma GCC unroll 1
  for (const std::uint32_t one : each) halves += one;
  return bound_of(std::max(halves & 0xFFFF, halves >> 16));
}

}  // namespace

std::vector<Run> spans_of(const std::vector<Run>& runs, Index step) {
  std::vector<Run> spans;
  for (const Run& run : runs) {
    for (Index g = 0; g < run.groups; g += kSpanGroups)
      spans.push_back({run.offset + g * step, std::min(kSpanGroups, run.groups - g)});
  }
  return spans;
}

void measure_row(const std::uint8_t* row, const std::vector<Run>& spans, Index step, int offset,
                 std::int32_t* sizes) {
  vectorized([=, first = spans.data(), count = spans.size()](auto /*width*/) {
    const auto zero = static_cast<std::int16_t>(offset);
    for (std::size_t s = 0; s < count; ++s) {
      const Run span = first[s];
      const std::uint8_t* groups = row + span.offset;
      std::array<std::uint8_t, 4 * kSpanGroups> gathered;
      if (step != 4 || span.groups != kSpanGroups) {
        gathered.fill(static_cast<std::uint8_t>(offset));
        for (Index g = 0; g < span.groups; ++g) std::memcpy(&gathered[4 * g], groups + g * step, 4);
        groups = gathered.data();
      }
      sizes[s] = std::max(sizes[s], row_size(groups, zero));
    }
  });
}

void measure_panel(const std::uint32_t* panel, Index width, const std::vector<Run>& spans,
                   std::int32_t* sizes, std::uint32_t* sums) {
  vectorized([=, first = spans.data(), count = static_cast<Index>(spans.size())](auto /*width*/) {
    const std::uint32_t* line = panel;
    for (Index s = 0; s < count; line += first[s++].groups * width) {
      Sizes largest{};
      for (Index c = 0; c < width; c += kLanes) {
        Sizes size{};
        Words sum{};
        for (Index g = 0; g < first[s].groups; ++g) {
          const auto pairs = (Sizes)load<kLanes>(line + g * width + c);
          const Words low = (Words)(pairs << 8) >> 8, high = (Words)pairs >> 8;
          size += size_of(low, high);
          sum += low + high;
        }
        store(sums + s * width + c, sum);
        largest = size > largest ? size : largest;
      }
      std::array<std::uint16_t, 2 * kLanes> each{};
      store(each.data(), largest);
      std::uint16_t top = 0;
#pragma GCC unroll 1
      for (const std::uint16_t one : each) top = std::max(top, one);
      sizes[s] = bound_of(top);
    }
  });
}

}  // namespace lowprec
