#include "gemm/small_bytes.h"

#include <array>

#include "base/threads.h"

namespace lowprec {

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
  using Bytes = std::uint8_t __attribute__((vector_size(16)));
  const auto offset = static_cast<std::uint8_t>(limit), top = static_cast<std::uint8_t>(2 * limit);
  limit_ = limit;
  constexpr Index kPart = 1 << 17;
  shift_ = __builtin_ctzll(step);
  steps_ = ceil_div(size, step);
  OutliersByTask found(ceil_div(size, kPart));
  parallel_for(static_cast<Index>(found.size()), [&](Index part, int /*slot*/) {
    const Index end = std::min(size, (part + 1) * kPart);
    for (Index first = part * kPart; first < end; first += 16) {
      Bytes block;
      std::memcpy(&block, data + first, 16);
      block += offset;
      std::memcpy(data + first, &block, 16);
      const auto halves = bit_cast<std::array<std::uint64_t, 2>>((block > top) & 1);
      if ((halves[0] | halves[1]) == 0) continue;
      for (Index half = 0; half < 2; ++half) {
        for (std::uint64_t bits = halves[half]; bits != 0; bits &= bits - 1) {
          const Index at = first + 8 * half + __builtin_ctzll(bits) / 8;
          found[part].emplace_back(key_of(at), static_cast<std::int8_t>(data[at] - offset));
          data[at] = offset;
        }
      }
    }
  });
  beyond_.assign(found, steps_ * step);
}

}  // namespace lowprec
