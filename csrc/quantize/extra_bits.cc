#include "quantize/extra_bits.h"

#include "base/buffer.h"
#include "base/threads.h"

namespace lowprec {
namespace {

constexpr Index kTaskSize = 1 << 16;
constexpr Index kBand = 64;  // So many channels are counted at once.

using Counts = std::array<Index, kBand>;
using Thresholds = std::array<std::uint8_t, kBand>;

// Counts, for each of the `width` places of a line, how often the size there reaches its threshold.
// Lines are `stride` apart, and the last ends after `size`.
Counts count_from(const std::uint8_t* sizes, Index size, Index stride, Index width,
                  const Thresholds& least) {
  Counts totals{};
  vectorized([=, totals = totals.data()](auto lanes) {
    constexpr Index kBytes = 4 * lanes();
    using Bytes = typename VectorOf<std::uint8_t, kBytes>::Type;
    Index at = 0;
    while (at + kBand <= size) {  // Whole vectors also count beyond `width`, which does no harm.
      Bytes counts[kBand / kBytes] = {};
      for (int turn = 0; turn < 255 && at + kBand <= size; ++turn, at += stride) {
        __builtin_prefetch(sizes + std::min(at + 16 * stride, size - 1));
        for (Index i = 0; i < kBand; i += kBytes)
          counts[i / kBytes] -= (Bytes)(load<kBytes>(sizes + at + i) >= load<kBytes>(&least[i]));
      }
      Thresholds all;
      std::memcpy(all.data(), counts, kBand);
      for (Index i = 0; i < kBand; ++i) totals[i] += all[i];
    }
    for (; at < size; at += stride) {
      for (Index i = 0; i < std::min(width, size - at); ++i) totals[i] += sizes[at + i] >= least[i];
    }
  });
  return totals;
}

// Adds up a vector of byte counters.
template <Index kBytes>
Index total_of(typename VectorOf<std::uint8_t, kBytes>::Type counts) {
  using Words = typename VectorOf<std::uint16_t, kBytes / 2>::Type;
  std::array<std::uint16_t, kBytes / 2> pairs{};
  store(pairs.data(), ((Words)counts & 255) + ((Words)counts >> 8));
  std::uint16_t sum = 0;
  for (const std::uint16_t pair : pairs) sum += pair;
  return sum;
}

// Makes the search's next trial, and from the same pass those of the next `kTrials - 1` extra bits.
// The pass stops once the first has failed.
template <Index kBytes, int kTrials>
void try_row(const std::uint8_t* sizes, Index size, Search& search) {
  const std::uint8_t least = search.least();
  std::array<Index, kTrials> totals{};
  Index at = 0;
  while (at + kBytes <= size && !search.is_refuted_by(totals[0])) {
    typename VectorOf<std::uint8_t, kBytes>::Type counts[kTrials] = {};
    for (int turn = 0; turn < 255 && at + kBytes <= size; ++turn, at += kBytes) {
      const auto some = load<kBytes>(sizes + at);
#pragma GCC unroll 4
      for (int i = 0; i < kTrials; ++i)
        counts[i] -= (decltype(+some))(some >= static_cast<std::uint8_t>(least - i));
    }
    for (int i = 0; i < kTrials; ++i) totals[i] += total_of<kBytes>(counts[i]);
  }
  for (; at < size && !search.is_refuted_by(totals[0]); ++at) {
    for (int i = 0; i < kTrials; ++i) totals[i] += sizes[at] >= least - i;
  }
  const int first = search.trial();
  for (int i = 0; i < kTrials; ++i) search.take(first + i, totals[i]);
}

template <Index kBytes>
int of_row(const std::uint8_t* sizes, Index size, Search search) {
  constexpr Index kCached = 1 << 14;  // A longer row is worth reading fewer times.
  while (search.is_open())
    size > kCached ? try_row<kBytes, 4>(sizes, size, search)
                   : try_row<kBytes, 1>(sizes, size, search);
  return search.found();
}

// Searches for a band of `count` channels. If those are all, one loop takes several lines.
void of_channels(const std::uint8_t* sizes, Index lines, Index stride, Index count,
                 Search* searches) {
  const Index at_once = count == stride ? kBand / count : 1, width = at_once * count;
  const auto counts_in = [&](Index some) {
    Thresholds least{};
    for (Index i = 0; i < width; ++i) least[i] = i < count ? searches[i].least() : least[i - count];
    Counts totals = count_from(sizes, (some - 1) * stride + count, at_once * stride, width, least);
    for (Index i = width - 1; i >= count; --i) totals[i - count] += totals[i];
    return totals;
  };
  // Most channels have no outliers, and a few of their lines show that.
  const Counts few = counts_in(std::min(lines, lines / 16 + 16));
  for (Index c = 0; c < count; ++c) {
    if (searches[c].is_refuted_by(few[c])) searches[c].take(few[c]);
  }
  Buffer<std::uint8_t> copy;
  for (int round = 0; std::any_of(searches, searches + count, std::mem_fn(&Search::is_open));
       ++round) {
    // Lines far apart do not stay in the cache.
    if (round == 1 && count == kBand && stride > kBand) {
      std::uint8_t* const to = copy.reserve(lines * kBand);
      for (Index i = 0; i < lines; ++i) std::memcpy(to + i * kBand, sizes + i * stride, kBand);
      sizes = to;
      stride = kBand;
    }
    const Counts totals = counts_in(lines);
    for (Index c = 0; c < count; ++c) searches[c].take(totals[c]);
  }
}

}  // namespace

std::vector<int> extra_bits(const std::uint8_t* sizes, Shape shape, Format format,
                            const std::vector<std::int32_t>& exponents) {
  const Index groups = shape.groups(format.per);
  std::vector<int> found(groups);
  if (shape.size() == 0) return found;
  const Index each = shape.size() / groups;
  if (format.per != Per::kChannel) {
    in_ranges(groups, ceil_div(kTaskSize, each), [&](Index first, Index end) {
      vectorized([=, found = found.data(), usual = exponents.data()](auto width) {
        for (Index i = first; i < end; ++i)
          found[i] = of_row<4 * width()>(sizes + i * each, each, {usual[i], format, each});
      });
    });
    return found;
  }
  in_ranges(groups, kBand, [&](Index first, Index end) {
    std::array<Search, kBand> searches;
    for (Index c = first; c < end; ++c) searches[c - first] = {exponents[c], format, each};
    of_channels(sizes + first, each, groups, end - first, searches.data());
    for (Index c = first; c < end; ++c) found[c] = searches[c - first].found();
  });
  return found;
}

}  // namespace lowprec
