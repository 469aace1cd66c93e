#include "outliers.h"

#include <array>
#include <numeric>

#include "threads.h"

namespace lowprec {

bool Outliers::are_few(Mantissas values) {
  // Adding an outlier takes as long as ten terms in a tile, and words take a third longer.
  constexpr Index kSample = 1024, kMostPerThousand = 20, kStride = 104729;
  const auto* bytes = static_cast<const std::int8_t*>(values.values.data);
  const Index count = std::min(values.size / 16, kSample),
              stride = kStride % std::max<Index>(values.size, 1);
  Index large = 0;
  for (Index i = 0, at = 0; i < count; ++i) {
    large += bytes[at] > kOffset || bytes[at] < -kOffset ? 1 : 0;
    at += at + stride < values.size ? stride : stride - values.size;
  }
  return 1000 * large <= kMostPerThousand * count;
}

void Outliers::extract(std::uint8_t* data, Index size, Index step) {
  using Bytes = std::uint8_t __attribute__((vector_size(16)));
  constexpr Index kPart = 1 << 17;
  shift_ = __builtin_ctzll(step);
  steps_ = ceil_div(size, step);
  std::vector<std::vector<Entry>> found(ceil_div(size, kPart));
  parallel_for(static_cast<Index>(found.size()), [&](Index part, int /*slot*/) {
    const Index end = std::min(size, (part + 1) * kPart);
    for (Index first = part * kPart; first < end; first += 16) {
      Bytes block;
      std::memcpy(&block, data + first, 16);
      block += kOffset;
      std::memcpy(data + first, &block, 16);
      const auto halves = bit_cast<std::array<std::uint64_t, 2>>((block > 2 * kOffset) & 1);
      if ((halves[0] | halves[1]) == 0) continue;
      for (Index half = 0; half < 2; ++half) {
        for (std::uint64_t bits = halves[half]; bits != 0; bits &= bits - 1) {
          const Index at = first + 8 * half + __builtin_ctzll(bits) / 8;
          found[part].push_back({key_of(at), static_cast<std::int8_t>(data[at] - kOffset)});
          data[at] = kOffset;
        }
      }
    }
  });
  starts_.assign(steps_ * step / kBucket + 3, 0);
  for (const auto& part : found) {
    for (const Entry& entry : part) ++starts_[entry.key / kBucket + 2];
  }
  std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
  entries_.resize(starts_.back());
  for (const auto& part : found) {
    for (const Entry& entry : part) entries_[starts_[entry.key / kBucket + 1]++] = entry;
  }
}

}  // namespace lowprec
