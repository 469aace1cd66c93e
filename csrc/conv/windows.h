// Walks the windows of an operation that treats each channel apart: pooling, or a depthwise
// product.
#pragma once

#include <vector>

#include "base/threads.h"
#include "conv/products.h"

namespace lowprec {

// Along one axis, a tap that joins a position of the result to one of the operand.
struct Link {
  Index tap, position;
};

class Windows {
 public:
  // Going `backward`, the result is the geometry's input.
  Windows(const Geometry& g, bool backward)
      : g_(g),
        h_(links_of(g.h, backward)),
        w_(links_of(g.w, backward)),
        operand_height_(backward ? g.h.out : g.h.in),
        operand_width_(backward ? g.w.out : g.w.in) {}

  [[nodiscard]] Index height() const { return static_cast<Index>(h_.size()); }
  [[nodiscard]] Index width() const { return static_cast<Index>(w_.size()); }

  // Calls `body(first, end)` in parallel, on ranges of the lines of all samples of the result.
  template <class Body>
  void in_lines(Body body) const {
    constexpr Index kTaskSize = 1 << 14;
    const Index line = width() * g_.channels, lines = g_.samples * height();
    if (line > 0) in_ranges(lines, ceil_div(kTaskSize, line), body);
  }

  // For a line of the result, gives a function that calls `body(term, tap, offset in the operand)`
  // for each term of a column, and returns their number.
  [[nodiscard]] auto of_line(Index line) const {
    const Index first = line / height() * operand_height_;
    return [this, first, &above = h_[line % height()]](Index column, auto body) {
      Index terms = 0;
      for (const Link a : above) {
        const Index start = (first + a.position) * operand_width_, tap = a.tap * g_.w.taps;
        for (const Link b : w_[column])
          body(terms++, tap + b.tap, (start + b.position) * g_.channels);
      }
      return terms;
    };
  }

  // For a line of the result, calls `body(first tap, offset in the operand, number of values)` for
  // each line of the operand that it reads.
  template <class Body>
  void each_line(Index line, Body body) const {
    const Index first = line / height() * operand_height_, size = operand_width_ * g_.channels;
    for (const Link a : h_[line % height()])
      body(a.tap * g_.w.taps, (first + a.position) * size, size);
  }

  using Links = std::vector<std::vector<Link>>;

  // Lists the links of each position of the result along one axis.
  static Links links_of(const Axis& axis, bool backward) {
    Links links(backward ? axis.in : axis.out);
    for (Index out = 0; out < axis.out; ++out) {
      for (Index tap = 0; tap < axis.taps; ++tap) {
        const Index in = axis.source(out, tap);
        if (axis.holds(in)) links[backward ? in : out].push_back({tap, backward ? out : in});
      }
    }
    return links;
  }

 private:
  Geometry g_;
  Links h_, w_;
  Index operand_height_, operand_width_;
};

}  // namespace lowprec
