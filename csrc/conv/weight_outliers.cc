#include "conv/weight_outliers.h"

#include <numeric>

#include "base/threads.h"

namespace lowprec {
namespace {

// Sums each term's value times the `kBlock` values of its line, of any type, in registers.
template <Index kLanes, class Term, class T>
void sum_blocks(const Term* first, const Term* end, const T* lines, double* out) {
  constexpr int kVectors = kBlock / kLanes;
  Doubles<kLanes> totals[kVectors] = {};
  const auto add = [&totals](const auto* values, double factor) {
#pragma GCC unroll 8
    for (int v = 0; v < kVectors; ++v) {
      Doubles<kLanes> part;
      widen(Width<kLanes>{}, values + v * kLanes, part);
      totals[v] += part * factor;
    }
  };
  for (const Term* term = first; term != end; ++term) {
    const T* const line = lines + term->line;
    prefetch(line, 2 * kBlock * sizeof(T));
    if constexpr (sizeof(T) == 4) {
      add(line, term->value);
    } else {
      std::array<std::int32_t, kBlock> values;
      for (Index i = 0; i < kBlock; i += 2 * kLanes) {
        Integers<2 * kLanes> wide;
        widen(Width<2 * kLanes>{}, line + i, wide);
        store(values.data() + i, wide);
      }
      add(values.data(), term->value);
    }
  }
  for (int v = 0; v < kVectors; ++v) store(out + v * kLanes, totals[v]);
}

// Writes `start(k)` plus each term's value times its line to `out`. Four terms at a time wait for
// memory together. Most rows have no more, and so take one pass and no `totals`.
template <class Term, class T, class Start>
void add_lines(const std::vector<Term>& terms, const T* lines, Start start, double* totals,
               float* out, Index size) {
  const auto pass = [&](std::size_t i, auto before, auto* to) {
    const auto term = [&](std::size_t j) {
      return j < terms.size() ? terms[j] : Term{0, terms[i].line};
    };
    const Term a = term(i), b = term(i + 1), c = term(i + 2), d = term(i + 3);
    for (std::size_t next = i + 4; next < std::min(i + 8, terms.size()); ++next) {
      __builtin_prefetch(lines + terms[next].line);
      __builtin_prefetch(lines + terms[next].line + size / 2);
    }
    const auto pair = [=](Term one, Term other, Index k) {
      return one.value * lines[one.line + k] + other.value * lines[other.line + k];
    };
    using To = std::decay_t<decltype(*to)>;
    if (i + 1 == terms.size())
      return each_value(size,
                        [=](Index k) { to[k] = To(before(k) + a.value * lines[a.line + k]); });
    if (i + 2 == terms.size())
      return each_value(size, [=](Index k) { to[k] = To(before(k) + pair(a, b, k)); });
    each_value(size, [=](Index k) { to[k] = To(before(k) + (pair(a, b, k) + pair(c, d, k))); });
  };
  if (terms.size() <= 4) return pass(0, start, out);
  const auto so_far = [=](Index k) { return totals[k]; };
  pass(0, start, totals);
  std::size_t i = 4;
  for (; i + 4 < terms.size(); i += 4) pass(i, so_far, totals);
  pass(i, so_far, out);
}

}  // namespace

template <class Step>
ChannelOutliers::ChannelOutliers(const Geometry& g, bool is_x, SideList list, Values other,
                                 Step step)
    : other(other), h_(g.h), w_(g.w), is_x_(is_x), entries_(list.end() - list.begin()) {
  const Index channels = is_x ? g.channels : g.filters;
  const Index height = is_x ? g.h.in : g.h.out, width = is_x ? g.w.in : g.w.out;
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
  return {g, !g.is_transposed, x.outliers, {unrounded, Type::kFloat}, step};
}

ChannelOutliers ChannelOutliers::of_gradient(const Geometry& g, const Fixed& x, const Fixed& dy) {
  const double largest = power_of_two(x.exponents.largest());
  const auto step = [&](Index, Index filter) { return largest * dy.exponents.step(filter); };
  return {g, g.is_transposed, dy.outliers, x.mantissas.values, step};
}

WeightOutliers::WeightOutliers(const ChannelOutliers& in_rows, const ChannelOutliers& in_columns,
                               Index channels, Columns columns)
    : in_rows_(in_rows),
      in_columns_(in_columns),
      channels_(channels),
      columns_(columns),
      scratch_(threads()) {}

void WeightOutliers::finish(const std::int32_t* sums, const Finish& how, Index column, int slot) {
  finish_rows(sums, how, columns_.first + column, scratch_[slot]);
}

void WeightOutliers::finish(const double* sums, const Finish& how, Index column, int slot) {
  finish_rows(sums, how, columns_.first + column, scratch_[slot]);
}

template <class Sum>
void WeightOutliers::finish_rows(const Sum* sums, const Finish& how, Index column,
                                 Scratch& scratch) const {
  scratch.totals.resize(how.columns);
  double* const totals = scratch.totals.data();
  for (const Row* row = how.rows; row != how.rows + how.row_count; ++row, sums += how.stride) {
    const Index index = row->out / columns_.count, tap = index / channels_,
                channel = index % channels_;
    const Index within = channel % kBlock;
    if (scratch.first_row != index - within || scratch.column != column) {
      if (scratch.tap != tap || scratch.column != column)
        list_terms(tap, column, how.columns, scratch);
      scratch.first_row = index - within;
      fill_band(channel - within, scratch);
    }
    const auto bulk = [=, scales = how.scales, scale = double{row->scale}](Index c) {
      return sums[c] * (scale * scales[c]);
    };
    float* const out = how.out + row->out;
    scratch.terms.clear();
    in_rows_.each(channel, channel + 1, tap, [&](Index, double value, Index pixel) {
      scratch.terms.push_back({value, pixel * columns_.all});
    });
    const auto add_band = [&](auto* to) {
      for (std::size_t i = 0; i < scratch.touched.size(); ++i) {
        const Index c = scratch.touched[i];
        to[c] = static_cast<std::decay_t<decltype(*to)>>(bulk(c) + scratch.band[i][within]);
      }
    };
    if (scratch.terms.empty()) {
      lowprec::finish(sums, {row, 1, how.columns, how.stride, how.scales, how.bias, how.out});
      add_band(out);
      continue;
    }
    with_type(in_rows_.other.type, [&](auto type) {
      const auto* const lines = static_cast<const decltype(type)*>(in_rows_.other.data) + column;
      if (scratch.touched.empty())
        return add_lines(scratch.terms, lines, bulk, totals, out, how.columns);
      each_value(how.columns, [=](Index c) { totals[c] = bulk(c); });
      add_band(totals);
      add_lines(
          scratch.terms, lines, [=](Index c) { return totals[c]; }, totals, out, how.columns);
    });
  }
}

void WeightOutliers::list_terms(Index tap, Index column, Index columns, Scratch& scratch) const {
  scratch.tap = tap;
  scratch.column = column;
  scratch.touched.clear();
  scratch.starts.clear();
  scratch.of_columns.clear();
  in_columns_.each(column, column + columns, tap, [&](Index own, double value, Index pixel) {
    if (scratch.touched.empty() || scratch.touched.back() != own - column) {
      scratch.touched.push_back(own - column);
      scratch.starts.push_back(static_cast<Index>(scratch.of_columns.size()));
    }
    scratch.of_columns.push_back({value, pixel * channels_});
  });
  scratch.starts.push_back(static_cast<Index>(scratch.of_columns.size()));
  scratch.band.resize(scratch.touched.size());
}

// A column's outlier multiplies a block of neighbouring channels at once, which are as many rows.
void WeightOutliers::fill_band(Index channel, Scratch& scratch) const {
  const Index rows = std::min(kBlock, channels_ - channel);
  with_type(in_columns_.other.type, [&](auto type) {
    const auto* lines = static_cast<const decltype(type)*>(in_columns_.other.data) + channel;
    vectorized([=, &scratch](auto width) {
      for (std::size_t i = 0; i < scratch.touched.size(); ++i) {
        const Term* const first = scratch.of_columns.data() + scratch.starts[i];
        const Term* const end = scratch.of_columns.data() + scratch.starts[i + 1];
        double* const to = scratch.band[i].data();
        if (rows == kBlock) {
          sum_blocks<width() / 2>(first, end, lines, to);
          continue;
        }
        std::fill_n(to, rows, 0);
        for (const Term* term = first; term != end; ++term) {
          for (Index r = 0; r < rows; ++r) to[r] += term->value * lines[term->line + r];
        }
      }
    });
  });
}

}  // namespace lowprec
