#include "pooling.h"

#include "cpu.h"
#include "links.h"

namespace lowprec {

void max_pool(const Geometry& g, const float* x, float* y, std::uint8_t* choices) {
  const Windows windows(g, false);
  windows.in_lines([&](Index first, Index end) {
    std::array<PoolTerm, kMostPoolTaps> terms;
    for (Index line = first, at = first * windows.width() * g.channels; line < end; ++line) {
      const auto each_term = windows.of_line(line);
      for (Index j = 0; j < windows.width(); ++j, at += g.channels) {
        const Index count = each_term(j, [&](Index term, Index tap, Index offset) {
          terms[term] = {x + offset, nullptr, static_cast<std::int32_t>(tap)};
        });
        loops().largest_term(terms.data(), count, g.channels, y + at, choices + at);
      }
    }
  });
}

void as_chosen(const Geometry& g, bool backward, const float* from, const std::uint8_t* choices,
               float* to) {
  const Windows windows(g, backward);
  windows.in_lines([&](Index first, Index end) {
    std::array<PoolTerm, kMostPoolTaps> terms;
    for (Index line = first, at = first * windows.width() * g.channels; line < end; ++line) {
      const auto each_term = windows.of_line(line);
      for (Index j = 0; j < windows.width(); ++j, at += g.channels) {
        const Index count = each_term(j, [&](Index term, Index tap, Index offset) {
          terms[term] = {from + offset, choices + (backward ? offset : at),
                         static_cast<std::int32_t>(tap)};
        });
        loops().chosen_terms(terms.data(), count, g.channels, to + at);
      }
    }
  });
}

}  // namespace lowprec
