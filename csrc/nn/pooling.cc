#include "nn/pooling.h"

#include <array>

#include "conv/windows.h"
#include "simd/vectors.h"

namespace lowprec {
namespace {

// The channels of the pixel that a window holds at `tap`, and the taps that were chosen for them.
struct PoolTerm {
  const float* values;
  const std::uint8_t* choices;
  std::int32_t tap;
};

// Calls `body(width, first channel)` on the widest vectors that `channels` fills. The last vector
// overlaps the one before it.
template <int kBlock, class Body>
void in_vectors(Index channels, Body body) {
  if constexpr (kBlock > 1) {
    if (channels < kBlock) return in_vectors<kBlock / 2>(channels, body);
  }
  for (Index c = 0; c < channels; c += kBlock)
    body(Width<kBlock>{}, std::min(c, channels - kBlock));
}

// Calls `body(terms, count, width, first channel, at)` for each vector of the result, whose pixel
// starts at the offset `at`. `term(tap, offset in the operand, at)` makes the pixel's terms.
template <class MakeTerm, class Body>
void each_vector(const Geometry& g, bool backward, MakeTerm term, Body body) {
  const Windows windows(g, backward);
  windows.in_lines([&](Index first, Index end) {
    vectorized([=, &windows, channels = g.channels](auto lanes) {
      // GCC compares vectors of 16 lane by lane, in code that it inlines into AVX-512.
      constexpr int kMost = std::min(lanes(), 8);
      std::array<PoolTerm, kMostPoolTaps> terms;
      for (Index line = first, at = first * windows.width() * channels; line < end; ++line) {
        const auto each_term = windows.of_line(line);
        for (Index j = 0; j < windows.width(); ++j, at += channels) {
          const Index count = each_term(j, [&](Index i, Index tap, Index offset) {
            terms[i] = term(static_cast<std::int32_t>(tap), offset, at);
          });
          in_vectors<kMost>(channels,
                            [&](auto width, Index c) { body(terms.data(), count, width, c, at); });
        }
      }
    });
  });
}

}  // namespace

void max_pool(const Geometry& g, const float* x, float* y, std::uint8_t* choices) {
  const auto term = [=](std::int32_t tap, Index offset, Index /*at*/) {
    return PoolTerm{x + offset, nullptr, tap};
  };
  each_vector(g, false, term,
              [=](const PoolTerm* terms, Index count, auto width, Index c, Index at) {
                using Taps = Integers<width()>;
                auto largest = load<width()>(terms[0].values + c);
                Taps tap = Taps{} + terms[0].tap;
                for (Index t = 1; t < count; ++t) {
                  const auto value = load<width()>(terms[t].values + c);
                  // NOLINTNEXTLINE(misc-redundant-expression): only NaN differs from itself.
                  const Taps wins = (value > largest) | (value != value);
                  tap = wins < 0 ? Taps{} + terms[t].tap : tap;
                  largest = wins < 0 ? value : largest;
                }
                store(y + at + c, largest);
                using Bytes = typename VectorOf<std::uint8_t, width()>::Type;
                store(choices + at + c, __builtin_convertvector(tap, Bytes));
              });
}

void as_chosen(const Geometry& g, bool backward, const float* from, const std::uint8_t* choices,
               float* to) {
  const auto term = [=](std::int32_t tap, Index offset, Index at) {
    return PoolTerm{from + offset, choices + (backward ? offset : at), tap};
  };
  each_vector(g, backward, term,
              [=](const PoolTerm* terms, Index count, auto width, Index c, Index at) {
                typename VectorOf<float, width()>::Type sum = {}, zero = {};
                Integers<width()> taps;
                for (Index t = 0; t < count; ++t) {
                  widen(width, reinterpret_cast<const std::int8_t*>(terms[t].choices + c), taps);
                  const auto tap = static_cast<std::int8_t>(terms[t].tap);
                  sum += taps == tap ? load<width()>(terms[t].values + c) : zero;
                }
                store(to + at + c, sum);
              });
}

}  // namespace lowprec
