#include "conv/weight_outliers.h"

#include <numeric>

#include "base/threads.h"

namespace lowprec {
namespace {

// A column's outlier multiplies so many neighbouring channels at once, which are as many rows. The
// products are collected for `kPiece` columns at a time, and then transposed.
constexpr Index kBand = kBlock, kPiece = 64;

// Writes `sums * scale + band`, plus the row's own terms. The last block overlaps the one before.
template <int kCount, class Sum, class T>
void finish_row(const Sum* sums, double scale, const Finish& how, const double* band,
                const std::vector<std::pair<double, Index>>& terms, const T* lines, float* out) {
  for (Index next = 0; next < how.columns; next += kCount) {
    const Index c = std::min(next, how.columns - kCount);
    Doubles<kCount> total =
        as_doubles<kCount>(sums + c) * (as_doubles<kCount>(how.scales + c) * scale);
    if (band != nullptr) total += load<kCount>(band + c);
    for (const auto& [value, offset] : terms)
      total += value * as_doubles<kCount>(lines + offset + c);
    store(out + c, __builtin_convertvector(total, typename VectorOf<float, kCount>::Type));
  }
}

}  // namespace

template <class Step>
ChannelOutliers::ChannelOutliers(const Geometry& g, bool is_input, SideList list, Values other,
                                 Step step)
    : other(other), h_(g.h), w_(g.w), is_input_(is_input), entries_(list.end() - list.begin()) {
  const Index channels = is_input ? g.channels : g.filters;
  const Index height = is_input ? g.h.in : g.h.out, width = is_input ? g.w.in : g.w.out;
  starts_.resize(channels + 2);
  for (const Outlier one : list) ++starts_[one.position() % channels + 2];
  std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
  for (const Outlier one : list) {
    const Index channel = one.position() % channels, pixel = one.position() / channels;
    const Index line = pixel / width, sample = line / height;
    entries_[starts_[channel + 1]++] = {sample, line % height, pixel % width, channel,
                                        one.mantissa() * step(sample, channel)};
  }
}

ChannelOutliers ChannelOutliers::of_input(const Geometry& g, const Fixed& x,
                                          const float* unrounded) {
  const auto step = [&](Index sample, Index) -> double { return x.exponents.step(sample); };
  return {g, true, x.outliers, {unrounded, Type::kFloat}, step};
}

ChannelOutliers ChannelOutliers::of_gradient(const Geometry& g, const Fixed& x, const Fixed& dy) {
  const double largest = power_of_two(x.exponents.largest());
  const auto step = [&](Index, Index filter) { return largest * dy.exponents.step(filter); };
  return {g, false, dy.outliers, x.mantissas.values, step};
}

WeightOutliers::WeightOutliers(const ChannelOutliers& in_rows, const ChannelOutliers& in_columns,
                               Index channels, Index columns)
    : in_rows_(in_rows),
      in_columns_(in_columns),
      channels_(channels),
      columns_(columns),
      scratch_(threads()) {}

void WeightOutliers::finish(const std::int32_t* sums, const Finish& how, Index column, int slot) {
  finish_rows(sums, how, column, scratch_[slot]);
}

void WeightOutliers::finish(const double* sums, const Finish& how, Index column, int slot) {
  finish_rows(sums, how, column, scratch_[slot]);
}

template <class Sum>
void WeightOutliers::finish_rows(const Sum* sums, const Finish& how, Index column,
                                 Scratch& scratch) const {
  const Index stride = round_up(how.columns, kPiece);
  for (const Row* row = how.rows; row != how.rows + how.row_count; ++row, sums += how.stride) {
    const Index index = row->out / columns_, tap = index / channels_, channel = index % channels_;
    const Index within = channel % kBand;
    const double* band = nullptr;
    if (!in_columns_.empty()) {
      if (scratch.first_row != index - within || scratch.column != column) {
        fill_band(tap, channel - within, column, how.columns, scratch.band.reserve(kBand * stride));
        scratch.first_row = index - within;
        scratch.column = column;
      }
      band = scratch.band.data() + within * stride;
    }
    scratch.terms.clear();
    in_rows_.each(channel, channel + 1, tap, [&](Index, double value, Index pixel) {
      scratch.terms.emplace_back(value, pixel * columns_ + column);
    });
    with_type(in_rows_.other.type, [&](auto type) {
      const auto* lines = static_cast<const decltype(type)*>(in_rows_.other.data);
      vectorized([=, &terms = scratch.terms](auto width) {
        constexpr int kCount = width() / 2;
        float* const out = how.out + row->out;
        if (how.columns < kCount)
          return finish_row<1>(sums, row->scale, how, band, terms, lines, out);
        finish_row<kCount>(sums, row->scale, how, band, terms, lines, out);
      });
    });
  }
}

void WeightOutliers::fill_band(Index tap, Index channel, Index column, Index columns,
                               double* band) const {
  const Index stride = round_up(columns, kPiece), rows = std::min(kBand, channels_ - channel);
  with_type(in_columns_.other.type, [&](auto type) {
    const auto* lines = static_cast<const decltype(type)*>(in_columns_.other.data) + channel;
    vectorized([=](auto width) {
      constexpr int kCount = width() / 2;
      for (Index first = 0; first < columns; first += kPiece) {
        alignas(64) std::array<double, kPiece * kBand> piece{};
        const Index start = column + first, end = column + std::min(first + kPiece, columns);
        in_columns_.each(start, end, tap, [&](Index own, double value, Index pixel) {
          double* const to = &piece[(own - start) * kBand];
          const auto* line = lines + pixel * channels_;
          for (Index r = 0; r < kBand && rows == kBand; r += kCount)
            store(to + r, load<kCount>(to + r) + value * as_doubles<kCount>(line + r));
          for (Index r = 0; r < rows && rows != kBand; ++r) to[r] += value * line[r];
        });
        for (Index c = 0; c < end - start; c += kCount) {
          for (Index r = 0; r < rows; r += kCount)
            transpose<kCount>(&piece[c * kBand + r], kBand, band + r * stride + first + c, stride);
        }
      }
    });
  });
}

}  // namespace lowprec
