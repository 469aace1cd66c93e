#include "quantize/extra_bits.h"

#include "base/threads.h"

namespace lowprec {
namespace {

constexpr Index kTaskSize = 1 << 16;
constexpr Index kBand = 256;  // So many channels are counted at once.

// The search for one group's extra bits. While it is open, count the sizes from `least()` up, and
// give the count to `take`.
class Search {
 public:
  Search() = default;
  Search(int exponent, int bits, Index size)
      : top_(exponent + bits - 2 + 127),
        most_(exponent == kNonFinite ? 0 : std::min({16, 24 - bits, exponent - kMinExponent})),
        allowed_(std::max(size / 32, std::min<Index>(ceil_div(size, 4), 4))) {}

  [[nodiscard]] bool is_open() const { return found_ < most_; }
  [[nodiscard]] int found() const { return found_; }
  [[nodiscard]] std::uint8_t least() const { return top_ - trial(); }

  void take(Index count) {
    if (!is_open()) return;
    if (count <= allowed_) {
      found_ = trial();
    } else {
      most_ = trial() - 1;
    }
  }

 private:
  // Most groups get few extra bits, so the trials grow from there before they bisect.
  [[nodiscard]] int trial() const { return std::min(2 * found_ + 1, (found_ + most_ + 1) / 2); }

  int top_ = 0, most_ = 0, found_ = 0;
  Index allowed_ = 0;
};

int of_row(const std::uint8_t* sizes, Index size, Search search) {
  constexpr Index kPart = 1 << 15;  // A count of so many fits 16 bits.
  while (search.is_open()) {
    search.take(vectorized([=, least = search.least()](auto /*width*/) {
      Index total = 0;
      for (Index first = 0; first < size; first += kPart) {
        std::uint16_t count = 0;
        for (Index i = first; i < std::min(size, first + kPart); ++i) count += sizes[i] >= least;
        total += count;
      }
      return total;
    }));
  }
  return search.found();
}

// Searches for a band of `count` channels. If those are all, one loop takes several lines.
void of_channels(const std::uint8_t* sizes, Index lines, Index stride, Index count,
                 Search* searches) {
  const Index at_once = count == stride ? kBand / count : 1, width = at_once * count;
  while (std::any_of(searches, searches + count, std::mem_fn(&Search::is_open))) {
    std::array<std::uint8_t, kBand> least{};
    for (Index i = 0; i < width; ++i) least[i] = i < count ? searches[i].least() : least[i - count];
    std::array<Index, kBand> totals{};
    vectorized([=, totals = totals.data()](auto /*width*/) {
      for (Index line = 0; line < lines;) {
        std::array<std::uint8_t, kBand> counts{};
        for (int turn = 0; turn < 255 && line < lines; ++turn, line += at_once) {
          const std::uint8_t* own = sizes + line * stride;
          const Index size = std::min(at_once, lines - line) * count;
          for (Index i = 0; i < size; ++i) counts[i] += own[i] >= least[i];
        }
        for (Index i = 0; i < width; ++i) totals[i] += counts[i];
      }
    });
    for (Index i = width - 1; i >= count; --i) totals[i - count] += totals[i];
    for (Index c = 0; c < count; ++c) searches[c].take(totals[c]);
  }
}

}  // namespace

std::vector<int> extra_bits(const std::uint8_t* sizes, Shape shape, Per per, int bits,
                            const std::vector<std::int32_t>& exponents) {
  const Index groups = shape.groups(per);
  std::vector<int> found(groups);
  if (shape.size() == 0) return found;
  const Index each = shape.size() / groups;
  if (per != Per::kChannel) {
    in_ranges(groups, ceil_div(kTaskSize, each), [&](Index first, Index end) {
      for (Index i = first; i < end; ++i)
        found[i] = of_row(sizes + i * each, each, {exponents[i], bits, each});
    });
    return found;
  }
  in_ranges(groups, kBand, [&](Index first, Index end) {
    std::array<Search, kBand> searches;
    for (Index c = first; c < end; ++c) searches[c - first] = {exponents[c], bits, each};
    of_channels(sizes + first, each, groups, end - first, searches.data());
    for (Index c = first; c < end; ++c) found[c] = searches[c - first].found();
  });
  return found;
}

}  // namespace lowprec
