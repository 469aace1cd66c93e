#include "pooling.h"

#include "cpu.h"
#include "links.h"

namespace lowprec {

namespace {

// Calls `body(terms, count, at)` for each pixel of the result, which starts at the offset `at`.
// `term(tap, offset in the operand, at)` makes its terms.
template <class MakeTerm, class Body>
void each_pixel(const Geometry& g, bool backward, MakeTerm term, Body body) {
  const Windows windows(g, backward);
  windows.in_lines([&](Index first, Index end) {
    std::array<PoolTerm, kMostPoolTaps> terms;
    const Index width = windows.width(), channels = g.channels;
    for (Index line = first, at = first * width * channels; line < end; ++line) {
      const auto each_term = windows.of_line(line);
      for (Index j = 0; j < width; ++j, at += channels) {
        const Index count = each_term(j, [&](Index i, Index tap, Index offset) {
          terms[i] = term(static_cast<std::int32_t>(tap), offset, at);
        });
        body(terms.data(), count, at);
      }
    }
  });
}

}  // namespace

void max_pool(const Geometry& g, const float* x, float* y, std::uint8_t* choices) {
  each_pixel(
      g, false,
      [=](std::int32_t tap, Index offset, Index /*at*/) {
        return PoolTerm{x + offset, nullptr, tap};
      },
      [=, loop = loops().largest_term](const PoolTerm* terms, Index count, Index at) {
        loop(terms, count, g.channels, y + at, choices + at);
      });
}

void as_chosen(const Geometry& g, bool backward, const float* from, const std::uint8_t* choices,
               float* to) {
  each_pixel(
      g, backward,
      [=](std::int32_t tap, Index offset, Index at) {
        return PoolTerm{from + offset, choices + (backward ? offset : at), tap};
      },
      [=, loop = loops().chosen_terms](const PoolTerm* terms, Index count, Index at) {
        loop(terms, count, g.channels, to + at);
      });
}

}  // namespace lowprec
