// The three products of a convolution, each as a matrix product.
#include "base/threads.h"
#include "conv/patches.h"
#include "conv/weight_outliers.h"

namespace lowprec {
namespace {

// Lists the terms of a sum over taps and channels: where each lies in a patch, and where in the
// kernel.
class Taps {
 public:
  Taps(Left& left, Index channels, Index kernel_step)
      : left_(left), channels_(channels), kernel_step_(kernel_step) {}

  void add(Index patch_bytes, Index kernel_offset) {
    if (patch_bytes != start_ + pending_ * bytes_of(left_.coding)) {
      close();
      start_ = patch_bytes;
    }
    for (Index c = 0; c < channels_; ++c) offsets_.push_back(kernel_offset + c * kernel_step_);
    pending_ += channels_;
  }

  Right right(Mantissas kernel, Index columns, Index stride) {
    close();
    const Index terms = terms_in(left_.coding);
    return {kernel, columns, stride, [this, terms](Index first, Index groups, Index* offsets) {
              std::copy_n(offsets_.begin() + first * terms, groups * terms, offsets);
            }};
  }

 private:
  void close() {  // Fills the last group of a run with zeros.
    const Index terms = terms_in(left_.coding);
    if (pending_ > 0) left_.add_run(start_, ceil_div(pending_, terms));
    offsets_.insert(offsets_.end(), round_up(pending_, terms) - pending_, kAbsent);
    pending_ = 0;
  }

  Left& left_;
  Index channels_, kernel_step_, start_ = 0, pending_ = 0;
  std::vector<Index> offsets_;
};

// These return the distance in the kernel between two neighbouring channels, or filters.
Index channel_step(const Geometry& g) { return g.is_transposed ? 1 : g.filters; }
Index filter_step(const Geometry& g) { return g.is_transposed ? g.channels : 1; }

// Evenly spaced positions along one axis: in the bordered operand, and in the result.
struct Lattice {
  Index count, source_step, first, step, size;
};

// Estimates how many terms of a patch lie side by side, if every `stride`th tap is read.
Index run_of(const Geometry& g, Index channels, Index stride) {
  if (g.w.in == 1) return channels * (g.h.dilation == 1 ? g.h.taps : 1);
  return channels * (g.w.dilation == 1 ? ceil_div(g.w.taps, stride) : 1);
}

// Describes the left operand, which has a row for each position of each sample.
Left rows_over(const Bordered& images, Coding coding, Fixed operand, Index samples, Lattice h,
               Lattice w, Index columns) {
  const auto locate = [=, &images](Index first, Index count, Row* rows) {
    Index x = first % w.count, y = first / w.count % h.count, sample = first / w.count / h.count;
    const Index left_step = images.bytes_to(0, 0, w.source_step), out_step = w.step * columns;
    for (const Row* end = rows + count; rows != end; x = 0) {
      const Index pixel = (sample * h.size + h.first + y * h.step) * w.size + w.first + x * w.step;
      Row row = {images.bytes_to(sample, y * h.source_step, x * w.source_step), pixel * columns,
                 operand.exponents.step(sample)};
      for (; x < w.count && rows != end; ++x, row.left += left_step, row.out += out_step)
        *rows++ = row;
      if (++y == h.count) {
        y = 0;
        ++sample;
      }
    }
  };
  return {images.data(),
          images.small_bytes(),
          images.outliers(),
          coding,
          operand.mantissas.is_wide(),
          samples * h.count * w.count,
          4,
          {},
          locate};
}

void output(const Geometry& g, Fixed x, Fixed kernel, const float* bias, float* y) {
  const RowCoding how =
      coding_for(x.mantissas, kernel.mantissas, g.filters, run_of(g, g.channels, 1), 4);
  const auto window = [](const Axis& a) {
    return Bordered::Window{-a.before, a.span(a.out), a.in};
  };
  const auto lattice = [](const Axis& a) { return Lattice{a.out, a.stride, 0, 1, a.out}; };
  const Bordered images(x, how, g.samples, window(g.h), window(g.w), g.channels);
  Left left = rows_over(images, how.coding, x, g.samples, lattice(g.h), lattice(g.w), g.filters);
  Taps taps(left, g.channels, channel_step(g));
  for (Index i = 0; i < g.h.taps; ++i) {
    for (Index j = 0; j < g.w.taps; ++j) {
      taps.add(images.bytes_to(0, i * g.h.dilation, j * g.w.dilation),
               (i * g.w.taps + j) * g.channels * g.filters);
    }
  }
  const std::vector<float> steps = kernel.exponents.steps(g.filters), zeros(g.filters);
  multiply(left, taps.right(kernel.mantissas, g.filters, filter_step(g)),
           {y, steps.data(), bias != nullptr ? bias : zeros.data()});
}

// Input positions along one axis that the same taps read, and that so share a product.
struct Phase {
  Lattice lattice;
  // Each tap comes with the position in the gradient's window that it reads.
  std::vector<std::pair<Index, Index>> taps;
};

Bordered::Window gradient_window(const Axis& a) {
  const Index border = ceil_div((a.taps - 1) * a.dilation, a.stride);
  return {-border, border + (a.in - 1 + a.before) / a.stride + 1, a.out};
}

// Groups the positions that lie a stride apart. In a large batch of small images, those near an
// edge get phases of their own, which leave out the taps that would read the border.
std::vector<Phase> phases_of(const Axis& a, Index samples) {
  const Index border = -gradient_window(a).first;
  const bool trims = samples >= 32 && 6 * border >= a.out * (a.before == 0 ? 1 : 2);
  std::vector<Phase> phases;
  for (Index first = 0; first < std::min(a.stride, a.in); ++first) {
    for (Index position = first; position < a.in; position += a.stride) {
      Phase next = {{1, 1, position, a.stride, a.in}, {}};
      for (Index tap = a.taps - 1; tap >= 0; --tap) {
        const Index distance = position - a.source(0, tap), out = distance / a.stride;
        const bool is_read = !trims || (out >= 0 && out < a.out);
        if (distance % a.stride == 0 && is_read) next.taps.emplace_back(tap, out + border);
      }
      const auto same = [](auto one, auto other) { return one.first == other.first; };
      if (position > first &&
          std::equal(next.taps.begin(), next.taps.end(), phases.back().taps.begin(),
                     phases.back().taps.end(), same)) {
        ++phases.back().lattice.count;
      } else {
        phases.push_back(next);
      }
    }
  }
  return phases;
}

void input_gradient(const Geometry& g, Fixed dy, Fixed kernel, float* dx) {
  if (g.samples * g.h.in * g.w.in == 0) return;
  const RowCoding how =
      coding_for(dy.mantissas, kernel.mantissas, g.channels, run_of(g, g.filters, g.w.stride), 4);
  const Bordered images(dy, how, g.samples, gradient_window(g.h), gradient_window(g.w), g.filters);
  const std::vector<float> steps(g.channels, power_of_two(kernel.exponents.largest())),
      zeros(g.channels);
  const std::vector<Phase> rows = phases_of(g.h, g.samples), columns = phases_of(g.w, g.samples);
  const auto one = [&](Index phase, int /*slot*/) {
    const Phase &h = rows[phase / columns.size()], &w = columns[phase % columns.size()];
    Left left = rows_over(images, how.coding, dy, g.samples, h.lattice, w.lattice, g.channels);
    Taps taps(left, g.filters, filter_step(g));
    for (const auto& [i, y] : h.taps) {
      for (const auto& [j, x] : w.taps) {
        taps.add(images.bytes_to(0, y, x), (i * g.w.taps + j) * g.channels * g.filters);
      }
    }
    multiply(left, taps.right(kernel.mantissas, g.channels, channel_step(g)),
             {dx, steps.data(), zeros.data()});
  };
  const auto count = static_cast<Index>(rows.size() * columns.size());
  if (count >= Index{8} * threads()) return parallel_for(count, one);
  for (Index phase = 0; phase < count; ++phase) one(phase, 0);
}

void weight_gradient(const Geometry& given, Fixed x, Fixed dy, const float* unrounded, float* dw) {
  if (given.channels * given.filters == 0) return;
  const auto of_x = ChannelOutliers::of_input(given, x, unrounded);
  const auto of_dy = ChannelOutliers::of_gradient(given, x, dy);
  const std::int32_t largest = x.exponents.largest();
  x.exponents = {&largest, 1};
  // The gradient of a transposed kernel is the same product, with its operands exchanged.
  const bool swaps = given.is_transposed;
  const Geometry g = swaps ? Geometry{given.samples, {}, {}, given.filters, given.channels} : given;
  const Fixed &left = swaps ? dy : x, &right = swaps ? x : dy;
  WeightOutliers outliers(swaps ? of_dy : of_x, swaps ? of_x : of_dy, g.channels, g.filters);
  const Interleaved images(g, left.mantissas, right.mantissas);
  const auto terms = [&](Index first, Index groups, Index* offsets) {
    images.terms(first, groups, offsets);
  };
  const std::vector<float> steps = right.exponents.steps(g.filters), zeros(g.filters);
  multiply(images.rows(left.exponents), {right.mantissas, g.filters, 1, terms},
           {dw, steps.data(), zeros.data(), of_x.empty() && of_dy.empty() ? nullptr : &outliers});
}

}  // namespace

const Products kConvolution = {output, input_gradient, weight_gradient};

}  // namespace lowprec
