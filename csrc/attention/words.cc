#include "attention/words.h"

#include "gemm/packing.h"
#include "quantize/loops.h"
#include "simd/reductions.h"

namespace lowprec {
namespace {

int exponent_of(float x) { return (magnitude(x) >> 23) - 127; }

// Writes `values * factor` as words, and zeros up to `columns`.
void put_words(const float* values, Index n, float factor, std::int16_t* words, Index columns) {
  LOWPREC_INDEPENDENT
  for (Index i = 0; i < n; ++i) {
    const float word = nearest(clip(values[i] * factor, 32767));
    words[i] = static_cast<std::int16_t>(static_cast<std::int32_t>(word));
  }
  if (n < columns) std::fill(words + n, words + columns, 0);
}

Index panel_width() { return Index{tiles().lanes} * tiles().vectors; }

}  // namespace

void Words::reset(Index new_rows, Index new_columns, bool has_outliers) {
  has_outliers_ = has_outliers;
  rows = new_rows;
  columns = round_up(new_columns, kPadding);
  words_.reserve((rows + 1) * columns);
  std::fill_n(row(rows), columns, 0);
  steps.assign(round_up(rows, kPadding), 0);
  tops_.assign(steps.size(), 0);
  terms_.reserve(columns);
}

void Words::set(Index r, const float* mantissas, Index n, float step) {
  vectorized([=](auto width) {
    const auto top = bit_cast<float>(top_of(mantissas, n));
    int shift = 0;
    if (has_outliers_ || top * top * static_cast<float>(n) >= 0x1p30F) {
      float* const squares = terms_.data();
      LOWPREC_INDEPENDENT
      for (Index i = 0; i < n; ++i) squares[i] = mantissas[i] * mantissas[i];
      // Rows without outliers move left, or `fold` would have few bits for the finer steps of the
      // others.
      const int least = has_outliers_ && top > 0 && step > 0x1p-100F ? exponent_of(top) - 11 : 0;
      shift = std::max((exponent_of(sum_of(width, squares, n)) - 28) >> 1, std::min(least, 0));
    }
    put_words(mantissas, n, power_of_two(-shift), row(r), columns);
    steps[r] = step * power_of_two(shift);
    tops_[r] = nearest(top * power_of_two(-shift));
  });
}

// Rounding at most doubles a magnitude, so terms that add up to 2^30 before it fit 32 bits.
void Words::fold(Index r, float* values, Index n, float step, const Words& right) {
  vectorized([=, others = right.steps.data(), tops = right.tops_.data()](auto width) {
    float* const terms = terms_.data();
    LOWPREC_INDEPENDENT
    for (Index i = 0; i < n; ++i) {
      values[i] *= others[i];
      terms[i] = __builtin_fabsf(values[i]) * tops[i];
    }
    const int reach = exponent_of(sum_of(width, terms, n));
    const int largest = exponent_of(bit_cast<float>(top_of(values, n)));
    const int exponent =
        reach == kNonFinite ? kNonFinite : std::max({largest - 14, reach - 29, -126});
    put_words(values, n, power_of_two(-exponent), row(r), columns);
    steps[r] = step * power_of_two(exponent);
  });
}

template <class Body>
void WordPanels::each_panel(Body body) const {
  const Index panel = panel_width();
  for (Index c = 0; c < width_; c += panel)
    body(c, std::min(panel, width_ - c), data_.data() + c * groups_);
}

void WordPanels::take_transposed(const Words& words) {
  groups_ = words.columns / 2;
  width_ = round_up(words.rows, kPadding);
  std::vector<Index> terms(words.columns);
  for (Index i = 0; i < words.columns; ++i) terms[i] = i;
  const Mantissas all = {{words.row(0), Type::kInt16}, words.rows * words.columns};
  pack_panels({all, Coding::kWords, terms.data(), groups_, words.columns}, 0, width_, width_,
              panel_width(), data_.reserve(groups_ * width_));
}

void WordPanels::take(const Words& words, Index columns) {
  groups_ = ceil_div(words.rows, 2);
  width_ = round_up(columns, kPadding);
  data_.reserve(groups_ * width_);
  each_panel([&](Index first, Index own, std::uint32_t* groups) {
    vectorized([=, count = groups_, line = words.columns, from = words.row(0) + first](auto) {
      for (Index g = 0; g < count; ++g) {
        const std::int16_t *low = from + 2 * g * line, *high = low + line;
        LOWPREC_INDEPENDENT
        for (Index c = 0; c < own; ++c) {
          groups[g * own + c] = static_cast<std::uint16_t>(low[c]) |
                                std::uint32_t{static_cast<std::uint16_t>(high[c])} << 16;
        }
      }
    });
  });
}

void WordPanels::multiply(const Words& left, Index terms, Index columns, std::int32_t* sums,
                          Index stride) const {
  alignas(64) static constexpr std::array<std::int32_t, 64> kZeros = {};
  const Tiles& all = tiles();
  const Run run = {0, ceil_div(terms, 2)};
  each_panel([&](Index first, Index own, const std::uint32_t* groups) {
    for (Index r = 0; r < left.rows && first < columns; r += all.rows) {
      std::array<const std::uint8_t*, kMaxTileRows> rows{};
      for (Index i = 0; i < kMaxTileRows; ++i)
        rows[i] = reinterpret_cast<const std::uint8_t*>(left.row(std::min(r + i, left.rows)));
      all.words[own / all.lanes - 1](
          {rows.data(), &run, 1, 4, groups, kZeros.data(), sums + r * stride + first, stride});
    }
  });
}

}  // namespace lowprec
