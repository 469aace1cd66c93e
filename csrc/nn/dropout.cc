#include "nn/dropout.h"

#include "base/threads.h"
#include "simd/vectors.h"

namespace lowprec {
namespace {

using Word = std::uint32_t;

constexpr Index kValues = 512;  // So many numbers are drawn at once.

// Writes the four numbers of each draw. The draws start `first` after the state's counter.
void draw(const Philox state, std::uint64_t first, Index draws, Word* numbers) {
  const std::uint64_t low = state.counter[0] | std::uint64_t{state.counter[1]} << 32;
  const std::uint64_t high = state.counter[2] | std::uint64_t{state.counter[3]} << 32;
  // Each word has a lane of 64 bits, in which its product needs no shuffle.
  each_value(draws, [=](Index i) {
    constexpr std::uint64_t kLow = 0xFFFFFFFF;
    const std::uint64_t count = low + first + i, carried = high + (count < low ? 1 : 0);
    std::uint64_t a = count, b = count >> 32, c = carried, d = carried >> 32;
    Word key_a = state.key[0], key_c = state.key[1];
#pragma GCC unroll 10
    for (int round = 0; round < 10; ++round) {
      const std::uint64_t left = (a & kLow) * 0xD2511F53, right = (c & kLow) * 0xCD9E8D57;
      a = (right >> 32) ^ b ^ key_a;
      c = (left >> 32) ^ d ^ key_c;
      b = right;
      d = left;
      key_a += 0x9E3779B9;
      key_c += 0xBB67AE85;
    }
    numbers[4 * i] = static_cast<Word>(a);
    numbers[4 * i + 1] = static_cast<Word>(b);
    numbers[4 * i + 2] = static_cast<Word>(c);
    numbers[4 * i + 3] = static_cast<Word>(d);
  });
}

}  // namespace

void drop(const Dropout& how, Index first, Index count, const float* x, float* y) {
  std::array<Word, kValues> numbers;
  for (Index at = 0; at < count;) {
    const Index skipped = (first + at) % 4, some = std::min(kValues - skipped, count - at);
    draw(how.state, (first + at) / 4, ceil_div(skipped + some, 4), numbers.data());
    each_value(some, [=, own = &numbers[skipped], rate = how.rate, scale = how.scale](Index i) {
      // The low 23 bits are the fraction of a float from 1 to 2.
      const float uniform = bit_cast<float>((own[i] & 0x7FFFFF) | 0x3F800000) - 1;
      y[at + i] = uniform >= rate ? x[at + i] * scale : 0;
    });
    at += some;
  }
}

void dropout(const Dropout& how, const float* x, Index size, float* y) {
  in_ranges(size, 64 * kValues,
            [&](Index first, Index end) { drop(how, first, end - first, x + first, y + first); });
}

}  // namespace lowprec
