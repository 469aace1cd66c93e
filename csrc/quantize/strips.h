// Cuts a tensor into strips for the loops, and the strips into tasks for the threads.
//
// The cut follows from the shape alone, so float sums do not depend on the number of threads.
#pragma once

#include <functional>
#include <vector>

#include "base/types.h"

namespace lowprec {

// A strip has at most this many values.
constexpr int kStrip = 1024;

// A tensor seen as three axes. Rows and channels may have exponents of their own.
struct Shape {
  Index rows, pixels, channels;
  // In a cycle of so many rows, each has exponents of its own: one, or one for each channel. The
  // later rows share those in turn. It is negative if there is no cycle.
  Index cycle = -1;

  [[nodiscard]] bool has_cycle() const { return cycle >= 0; }
  [[nodiscard]] Index size() const { return rows * pixels * channels; }
  [[nodiscard]] Index groups(Per per) const {
    if (per == Per::kTensor) return 1;
    if (per == Per::kRow) return has_cycle() ? cycle : rows;
    return has_cycle() ? cycle * channels : channels;
  }
  // Merges the axes that make no difference to these groups, so that strips are longer.
  [[nodiscard]] Shape merged(Per per) const {
    if (per == Per::kChannel) return has_cycle() ? *this : Shape{1, rows * pixels, channels};
    return per == Per::kRow ? Shape{rows, pixels * channels, 1, cycle} : Shape{1, size(), 1};
  }
};

// Neighbouring values that a loop takes at once: whole pixels of one row, or a part of one pixel.
struct Strip {
  Index offset;
  int size;
  Index row, pixel, channel;  // The position of its first value.
  Index task;
  int slot;
  Index row_entry = 0, channel_entry = 0;  // Its places in a list by row, and in a `table`.
};

class Strips {
 public:
  explicit Strips(Shape shape);

  // Calls `body` on every strip, in parallel.
  void sweep(const std::function<void(const Strip&)>& body) const;

  // Makes a table of `of_channel(c)`, where `c` counts on through the rows of a cycle. From
  // `strip.channel_entry` on, it has an entry for each value of any strip.
  template <class Entry>
  auto table(Entry of_channel) const {
    std::vector<decltype(of_channel(0))> entries(table_size());
    for (Index first = 0, c = 0; first < table_size(); first += width) {
      for (Index i = first; i < first + width; ++i)
        entries[i] = i - first < shape.channels ? of_channel(c++) : entries[i - shape.channels];
    }
    return entries;
  }
  [[nodiscard]] Index table_size() const { return shape.has_cycle() ? shape.cycle * width : width; }

  const Shape shape;
  const Index pixels_per_strip, width;
  const Index parts_per_pixel, strips_per_row, strips_per_task, tasks;
};

// The largest magnitude in each group of values that share an exponent.
class Tops {
 public:
  Tops(const Strips& strips, Per per);

  // Returns the strip's tops: a table if the groups are channels, and otherwise one entry.
  std::int32_t* of(const Strip& strip) {
    return tops_.data() + strip.slot * stride_ + entry_of(strip, per_);
  }
  [[nodiscard]] std::vector<std::int32_t> largest() const;
  [[nodiscard]] std::vector<std::int32_t> exponents(int bits) const;

  static Index entry_of(const Strip& strip, Per per) {
    if (per == Per::kTensor) return 0;
    return per == Per::kRow ? strip.row_entry : strip.channel_entry;
  }

 private:
  Per per_;
  Index groups_, entries_, stride_;
  Index run_, width_;  // In each `width_` entries, the same `run_` groups repeat.
  std::vector<std::int32_t> tops_;
};

// Adds up each channel's values: in float32 within a task, and in float64 across tasks.
class ChannelSums {
 public:
  explicit ChannelSums(const Strips& strips)
      : channels_(strips.shape.channels), width_(strips.width), sums_(strips.tasks * width_) {}

  float* of(const Strip& strip) { return sums_.data() + strip.task * width_ + strip.channel; }

  template <class Combine = std::plus<>>
  [[nodiscard]] std::vector<double> totals(Combine combine = {}) const {
    std::vector<double> totals(channels_);
    for (std::size_t first = 0; first < sums_.size(); first += channels_) {
      for (Index c = 0; c < channels_; ++c) totals[c] = combine(totals[c], sums_[first + c]);
    }
    return totals;
  }

 private:
  Index channels_, width_;
  std::vector<float> sums_;
};

}  // namespace lowprec
