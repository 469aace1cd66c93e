#include "gemm/small_bytes.h"

#include <array>

#include "base/threads.h"
#include "simd/vectors.h"

namespace lowprec {
namespace {

// A stretch of up to `kMarks` bytes, with a bit for each that is beyond the limit.
constexpr Index kMarks = 64;
struct Marked {
  Index start;
  std::uint64_t marks;
};

// Raises the bytes from `first` to `end` by `limit`, and lists the stretches that have any beyond
// it. Returns how many those are.
Index raise(std::uint8_t* data, Index first, Index end, std::uint8_t limit, Marked* marked) {
  const auto top = static_cast<std::uint8_t>(2 * limit);
  Index count = 0;
  for (Index start = first; start < end; start += kMarks) {
    std::uint64_t marks = 0;
#pragma GCC unroll 4
    for (Index i = 0; i < kMarks; i += 16) {
      if (start + i == end) break;
      const auto raised = load<16>(data + start + i) + limit;
      store(data + start + i, raised);
      marks |= as_bits(raised > top) << i;
    }
    marked[count] = {start, marks};
    count += marks != 0 ? 1 : 0;
  }
  return count;
}

}  // namespace

int SmallBytes::limit_beside(Mantissas other) {
  constexpr Index kPart = 1 << 12;
  constexpr int kLargestPair = 32767;
  const auto* bytes = static_cast<const std::int8_t*>(other.values.data);
  int limit = 127;
  for (Index first = 0; first < other.size && limit > kLeastLimit; first += kPart) {
    std::uint8_t top = 1;
    for (Index i = first; i < std::min(other.size, first + kPart); ++i)
      top = std::max(top, static_cast<std::uint8_t>(bytes[i] < 0 ? -bytes[i] : bytes[i]));
    limit = std::clamp(kLargestPair / (4 * top), kLeastLimit, limit);
  }
  return limit;
}

double SmallBytes::share_beyond(int limit, Mantissas values) {
  return values.sample_mean([=](int value) { return std::abs(value) > limit ? 1 : 0; });
}

void SmallBytes::extract(std::uint8_t* data, Index size, Index step, int limit) {
  constexpr Index kPart = 1 << 17;
  const auto offset = static_cast<std::uint8_t>(limit);
  limit_ = limit;
  shift_ = __builtin_ctzll(step);
  steps_ = ceil_div(size, step);
  OutliersByTask found(ceil_div(size, kPart));
  in_ranges(size, kPart, [&](Index first, Index end) {
    std::vector<Outlier>& own = found[first / kPart];
    std::array<Marked, kPart / kMarks> marked;
    Index count = raise(data, first, end, offset, marked.data());
    own.reserve(2 * count);
    // Each round takes one byte from every stretch that has any left. A loop over each stretch's
    // own bytes would end on a mispredicted branch.
    while (count > 0) {
      Index kept = 0;
      for (Index i = 0; i < count; ++i) {
        const auto [start, marks] = marked[i];
        const Index at = start + __builtin_ctzll(marks);
        own.emplace_back(key_of(at), static_cast<std::int8_t>(data[at] - offset));
        data[at] = offset;
        marked[kept] = {start, marks & (marks - 1)};
        kept += (marks & (marks - 1)) != 0 ? 1 : 0;
      }
      count = kept;
    }
  });
  beyond_.assign(found, steps_ * step);
}

}  // namespace lowprec
