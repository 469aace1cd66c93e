#include "attention/words.h"

#include "gemm/packing.h"
#include "quantize/loops.h"
#include "simd/reductions.h"

namespace lowprec {
namespace {

int exponent_of(float x) { return (magnitude(x) >> 23) - 127; }

std::int16_t word_of(float x) {
  return static_cast<std::int16_t>(static_cast<std::int32_t>(nearest(clip(x, 32767))));
}

// Returns the exponent of folded words, from their largest magnitude and the sum of their terms.
// Rounding at most doubles a magnitude, so terms that add up to 2^30 before it fit 32 bits.
int folded_exponent(float largest, float terms) {
  const int reach = exponent_of(terms);
  return reach == kNonFinite ? kNonFinite : std::max({exponent_of(largest) - 14, reach - 29, -126});
}

// Writes `values * factor` as words, and zeros up to `columns`.
void put_words(const float* values, Index n, float factor, std::int16_t* words, Index columns) {
  LOWPREC_INDEPENDENT
  for (Index i = 0; i < n; ++i) words[i] = word_of(values[i] * factor);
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

void Words::fold(Index r, float* values, Index n, float step, const Words& right) {
  vectorized([=, others = right.steps.data(), tops = right.tops_.data()](auto width) {
    float* const terms = terms_.data();
    LOWPREC_INDEPENDENT
    for (Index i = 0; i < n; ++i) {
      values[i] *= others[i];
      terms[i] = __builtin_fabsf(values[i]) * tops[i];
    }
    const int exponent =
        folded_exponent(bit_cast<float>(top_of(values, n)), sum_of(width, terms, n));
    put_words(values, n, power_of_two(-exponent), row(r), columns);
    steps[r] = step * power_of_two(exponent);
  });
}

void Words::fold_columns(const Words& from, const Words& other) {
  reset(from.rows, from.columns);
  steps.resize(columns);
  terms_.reserve(2 * columns);
  vectorized([&, n = columns](auto /*width*/) {
    const auto each = [&](auto body) {
      for (Index r = 0; r < from.rows; ++r) {
        const std::int16_t* const words = from.row(r);
        const float own = from.steps[r], others = other.steps[r], top = other.tops_[r];
        std::int16_t* const to = row(r);
        LOWPREC_INDEPENDENT
        for (Index c = 0; c < n; ++c) body(c, static_cast<float>(words[c]) * own * others, top, to);
      }
    };
    float *const terms = terms_.data(), *const largest = terms + n, *const factors = terms;
    std::fill_n(terms, 2 * n, 0.0F);
    each([=](Index c, float value, float top, std::int16_t* /*to*/) {
      terms[c] += __builtin_fabsf(value) * top;
      largest[c] = __builtin_fabsf(value) > largest[c] ? __builtin_fabsf(value) : largest[c];
    });
    for (Index c = 0; c < n; ++c) {
      const int exponent = folded_exponent(largest[c], terms[c]);
      steps[c] = power_of_two(exponent);
      factors[c] = power_of_two(-exponent);
    }
    each([=](Index c, float value, float /*top*/, std::int16_t* to) {
      to[c] = word_of(value * factors[c]);
    });
  });
}

template <class Body>
void WordPanels::each_panel(Body body) const {
  const Index panel = panel_width();
  for (Index c = 0; c < width_; c += panel)
    body(c, std::min(panel, width_ - c), data_.data() + c * groups_);
}

void WordPanels::take(const Words& words, Index terms, Index columns, Index term_step,
                      Index column_step) {
  groups_ = ceil_div(terms, 2);
  width_ = round_up(columns, kPadding);
  Index* const offsets = offsets_.reserve(2 * groups_);
  for (Index t = 0; t < 2 * groups_; ++t) offsets[t] = t * term_step;
  const Mantissas all = {{words.row(0), Type::kInt16}, (words.rows + 1) * words.columns};
  const Packing how = {all, Coding::kWords, offsets, groups_, column_step};
  data_.reserve(groups_ * width_);
  each_panel([&](Index first, Index own, std::uint32_t* to) {
    pack(how, first, own, own, {to, own});
  });
}

void WordPanels::multiply(const Words& left, Index terms, Index columns, std::int32_t* sums,
                          Index stride) const {
  multiply({left.row(0), left.rows, 2 * left.columns, ceil_div(terms, 2), 4}, columns, sums,
           stride);
}

void WordPanels::multiply(const WordPanels& left, std::int32_t* sums, Index stride) const {
  left.each_panel([&](Index first, Index own, const std::uint32_t* groups) {
    multiply({groups, own, 4, groups_, 4 * own}, width_, sums + first * stride, stride);
  });
}

void WordPanels::multiply(Rows left, Index columns, std::int32_t* sums, Index stride) const {
  alignas(64) static constexpr std::array<std::int32_t, 64> kZeros = {};
  const Tiles& all = tiles();
  const Run run = {0, left.groups};
  each_panel([&](Index first, Index own, const std::uint32_t* groups) {
    for (Index r = 0; r < left.count && first < columns; r += all.rows) {
      std::array<const std::uint8_t*, kMaxTileRows> rows{};
      for (Index i = 0; i < kMaxTileRows; ++i) {
        rows[i] = static_cast<const std::uint8_t*>(left.first) +
                  std::min(r + i, left.count - 1) * left.apart;
      }
      all.words[own / all.lanes - 1]({rows.data(), &run, 1, left.step, groups, kZeros.data(),
                                      sums + r * stride + first, stride});
    }
  });
}

}  // namespace lowprec
