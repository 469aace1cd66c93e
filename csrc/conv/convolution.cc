// The three products of a plain convolution along up to two axes, each as a matrix product.
#include "base/threads.h"
#include "conv/correlation.h"
#include "conv/kernels.h"
#include "gemm/few_rows.h"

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

// Whether it is a matrix product whose kernel is not worth packing.
bool has_few_rows(const Geometry& g) {
  return g.samples <= kFewRows && g.x_pixels() == g.samples && g.y_pixels() == g.samples &&
         g.taps() == 1;
}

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

void forward(const Geometry& g, Fixed x, Mantissas kernel, Columns columns, float* y) {
  const Result result = {y, columns.steps, columns.bias};
  if (has_few_rows(g))
    return multiply({x.mantissas, x.exponents, x.outliers, g.samples}, kernel, false, result);
  const RowCoding how = coding_for(x.mantissas, kernel, g.filters, run_of(g, g.channels, 1), 4);
  const auto window = [](const Axis& a) {
    return Bordered::Window{-a.before, a.span(a.out), a.in};
  };
  const auto lattice = [](const Axis& a) { return Lattice{a.out, a.stride, 0, 1, a.out}; };
  const Bordered images(x, how, g.samples, window(g.h), window(g.w), g.channels);
  Left left = rows_over(images, how.coding, x, g.samples, lattice(g.h), lattice(g.w), g.filters);
  Taps taps(left, g.channels, g.filters);
  for (Index i = 0; i < g.h.taps; ++i) {
    for (Index j = 0; j < g.w.taps; ++j) {
      taps.add(images.bytes_to(0, i * g.h.dilation, j * g.w.dilation),
               (i * g.w.taps + j) * g.channels * g.filters);
    }
  }
  multiply(left, taps.right(kernel, g.filters, 1), result);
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

void backward(const Geometry& g, Fixed y, Mantissas kernel, Columns columns, float* x) {
  const Result result = {x, columns.steps, columns.bias};
  if (has_few_rows(g))
    return multiply({y.mantissas, y.exponents, y.outliers, g.samples}, kernel, true, result);
  const RowCoding how =
      coding_for(y.mantissas, kernel, g.channels, run_of(g, g.filters, g.w.stride), 4);
  const Bordered images(y, how, g.samples, gradient_window(g.h), gradient_window(g.w), g.filters);
  const std::vector<Phase> down = phases_of(g.h, g.samples), across = phases_of(g.w, g.samples);
  each_part(static_cast<Index>(down.size() * across.size()), [&](Index phase) {
    const Phase &h = down[phase / across.size()], &w = across[phase % across.size()];
    Left left = rows_over(images, how.coding, y, g.samples, h.lattice, w.lattice, g.channels);
    Taps taps(left, g.filters, 1);
    for (const auto& [i, line] : h.taps) {
      for (const auto& [j, column] : w.taps) {
        taps.add(images.bytes_to(0, line, column), (i * g.w.taps + j) * g.channels * g.filters);
      }
    }
    multiply(left, taps.right(kernel, g.channels, g.filters), result);
  });
}

void correlate(const Geometry& g, Fixed input, Fixed gradient, const float* unrounded, float* dw) {
  Correlation(g, input, gradient, unrounded).write(0, g.filters, dw);
}

}  // namespace

const Kernels kImages = {forward, backward, correlate};

}  // namespace lowprec
