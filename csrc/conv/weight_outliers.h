// Adds what outliers give to the gradient of a weight, as its sums are finished.
//
// An outlier of the gradient multiplies the input's bulk. One of the input multiplies the gradient
// as it was before rounding, because its size would magnify that rounding's error.
#pragma once

#include "conv/products.h"
#include "gemm/matrix.h"

namespace lowprec {

// The outliers of one operand, by channel, and the other operand's values that they multiply.
class ChannelOutliers {
 public:
  static ChannelOutliers of_input(const Geometry& g, const Fixed& x, const float* unrounded);
  static ChannelOutliers of_gradient(const Geometry& g, const Fixed& x, const Fixed& dy);

  // Calls `body(channel, value, pixel)` for those in a range of channels that meet a pixel of the
  // other operand at this tap.
  template <class Body>
  void each(Index first, Index end, Index tap, Body body) const {
    const Index a = tap / w_.taps, b = tap % w_.taps;
    const Index height = is_x_ ? h_.out : h_.in, width = is_x_ ? w_.out : w_.in;
    const Entry* const last = entries_.data() + starts_[end];
    for (const Entry* one = entries_.data() + starts_[first]; one != last; ++one) {
      const Index y = is_x_ ? h_.reader(one->y, a) : h_.source(one->y, a);
      const Index x = is_x_ ? w_.reader(one->x, b) : w_.source(one->x, b);
      if (y >= 0 && y < height && x >= 0 && x < width)
        body(one->channel, one->value, (one->sample * height + y) * width + x);
    }
  }
  [[nodiscard]] bool empty() const { return entries_.empty(); }

  Values other;

 private:
  struct Entry {
    Index sample, y, x, channel;
    double value;
  };

  template <class Step>
  ChannelOutliers(const Geometry& g, bool is_x, SideList list, Values other, Step step);

  Axis h_, w_;
  bool is_x_;  // Whether the operand is the geometry's `x`, and not its `y`.
  std::vector<Entry> entries_;
  std::vector<Index> starts_;
};

// Finishes a result with a row for each tap and each channel of one operand, and a column for each
// channel of the other.
class WeightOutliers : public Finisher {
 public:
  // Of `all` channels, the result has the `count` from `first` on as its columns.
  struct Columns {
    Index all, first, count;
  };

  WeightOutliers(const ChannelOutliers& in_rows, const ChannelOutliers& in_columns, Index channels,
                 Columns columns);

  void finish(const std::int32_t* sums, const Finish& how, Index column, int slot) override;
  void finish(const double* sums, const Finish& how, Index column, int slot) override;

 private:
  struct Term {
    double value;
    Index line;  // The offset of the values that it multiplies.
  };

  // A thread's memory.
  struct alignas(64) Scratch {
    // The outliers of the block of columns from `column`, at one tap. Only the `touched` columns
    // have any, and `starts` says where those of each begin.
    Index column = -1, tap = -1;
    std::vector<Term> of_columns;
    std::vector<Index> touched, starts;
    // What they add to the band of rows from `first_row`.
    Index first_row = -1;
    std::vector<std::array<double, kBlock>> band;
    std::vector<Term> terms;
    std::vector<double> totals;
  };

  template <class Sum>
  void finish_rows(const Sum* sums, const Finish& how, Index column, Scratch& scratch) const;
  void list_terms(Index tap, Index column, Index columns, Scratch& scratch) const;
  void fill_band(Index channel, Scratch& scratch) const;

  const ChannelOutliers &in_rows_, &in_columns_;
  Index channels_;
  Columns columns_;
  std::vector<Scratch> scratch_;
};

}  // namespace lowprec
