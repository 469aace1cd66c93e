// The three products. The shapes of `x` and of the kernel say which kind they are:
//
//   [rows, channels]          [channels, filters]           a matrix product
//   [n, rows, channels]       [n, channels, filters]        n of them, with `batched`
//   [n * rows, channels]      [n, channels, filters]        the same
//   [n, h, channels]          [i, channels, filters]        a convolution along one axis
//   [n, h, w, channels]       [i, j, channels, filters]     along two
//   [n, d, h, w, channels]    [k, i, j, channels, filters]  along three
//
// If the kernel has fewer channels than `x`, they go in groups. With `depthwise`, its last axis is
// the depth multiplier. With `transposed`, its last two axes are [filters, channels], and a
// convolution's result has `size * stride_<axis> + extra_<axis>` positions along each axis.
// base/side_list.h describes the lists of outliers, which may be empty.
#include "conv/products.h"

#include "base/threads.h"
#include "tf_ops/op.h"

namespace lowprec {
namespace {

constexpr Index kMostExtra = Index{1} << 40;

// One product's share of an operand, with outliers whose positions count from its start.
struct Share {
  Fixed fixed;
  std::vector<Outlier> moved;
};

// An input with its exponents, and its outliers if it has any.
struct Operand {
  Tensor values, exponents;
  Fixed whole;
  Index rows;  // If the exponents go by row, each product of a batch has so many. Otherwise 0.

  [[nodiscard]] Share share(Index i, Index batch) const {
    if (batch == 1) return {whole, {}};
    const Index size = values.size / batch;
    Share own = {{{whole.mantissas.values.from(i * size), size}, whole.exponents}, {}};
    if (rows > 0) own.fixed.exponents = whole.exponents.part(i * rows, rows);
    for (const Outlier one : whole.outliers.within(i * size, size))
      own.moved.emplace_back(one.position() - i * size, one.mantissa());
    own.fixed.outliers = SideList::of(own.moved);
    return own;
  }
};

struct Problem {
  Geometry geometry{};
  Index batch = 1;
  Dims y;

  Problem(const OpRun& run, const Dims& x, Dims kernel) : y(x) {
    const bool is_batched = run.flag("batched"), is_transposed = run.flag("transposed");
    require(x.size() >= 2 && x.size() <= 5, "`x` must have 2 to 5 axes");
    require(is_batched ? kernel.size() == 3 && x.size() <= 3 : kernel.size() == x.size(),
            "`x` and the kernel do not fit in their numbers of axes");
    checked_product(x);
    checked_product(kernel);
    place_channels(run, x.back(), kernel.end()[-2], kernel.back());
    Geometry& g = geometry;
    require(g.groups == 1 || !(is_batched || is_transposed), "this product takes no groups");
    y.back() = g.outputs();
    g.samples = x[0];
    if (is_batched) {
      batch = kernel[0];
      g.samples = x.size() == 3 ? x[1] : x[0] / std::max<Index>(batch, 1);
      require(x[0] == (x.size() == 3 ? batch : batch * g.samples),
              "each product of a batch needs as many rows");
    } else {
      place_windows(run, x, kernel);
    }
    if (checked_product(y) > 0 && checked_product(x) > 0) check_padding();
  }

  // Reads input `index`. The next holds its exponents, and the one after that its outliers, if it
  // `has_list`. The exponents go by row, or else by output.
  [[nodiscard]] Operand operand(OpRun& run, int index, bool by_row, bool has_list) const {
    const Tensor values = run.input(index), exponents = run.input(index + 1);
    const Index rows = by_row ? geometry.samples : 0;
    Exponents all = exponents.exponents(by_row ? batch * rows : geometry.outputs());
    all.top = all.largest();
    const SideList outliers = has_list ? run.input(index + 2).side_list(values.size) : SideList{};
    return {values, exponents, {{values.target().values(), values.size}, all, outliers}, rows};
  }

  // Calls `body(share of one, share of the other, index)` for each product of the batch.
  template <class Body>
  void each(const Operand& one, const Operand& other, const Tensor& result, Body body) const {
    each_part(result.size == 0 ? 0 : batch,
              [&](Index i) { body(one.share(i, batch).fixed, other.share(i, batch).fixed, i); });
  }

  // Returns one product's share of a tensor of floats.
  [[nodiscard]] float* part(const Tensor& all, Index i) const {
    return all.floats() + all.size / batch * i;
  }

 private:
  // `inputs` are the channels of `x`, and the other two the kernel's last sizes.
  void place_channels(const OpRun& run, Index inputs, Index channels, Index filters) {
    Geometry& g = geometry;
    g = {0, {}, {}, channels, filters, run.flag("transposed")};
    if (run.flag("depthwise")) {
      g.filters *= channels;
      g.groups = std::max<Index>(channels, 1);
    } else if (!g.is_transposed && channels > 0 && inputs > channels) {
      g.groups = inputs / channels;
      g.channels *= g.groups;
    }
    require(inputs == g.inputs() && g.filters % g.groups == 0,
            "`x` and the kernel differ in their channels");
  }

  void place_windows(const OpRun& run, const Dims& x, const Dims& kernel) {
    Geometry& g = geometry;
    const std::array<std::pair<std::string, Axis*>, 3> axes = {
        {{"d", &g.d}, {"h", &g.h}, {"w", &g.w}}};
    for (std::size_t i = 1; i + 1 < x.size(); ++i) {
      const auto& [name, axis] = axes[x.size() == 5 ? i - 1 : i];
      Index in = x[i];
      if (g.is_transposed) {
        in = checked_product({in, run.attribute("stride_" + name, 1, kMostStep)}) +
             run.attribute("extra_" + name, -kMostStep, kMostExtra);
        require(in >= 0, "the result would have a negative size");
      }
      *axis = run.axis(name, in, kernel[i - 1]);
      require(!g.is_transposed || axis->out == x[i], "the result's size does not lead back to `x`");
      y[i] = g.is_transposed ? in : axis->out;
    }
  }

  void check_padding() const {
    const Geometry& g = geometry;
    const auto bordered = [](const Axis& a) {
      return a.in + 4 * a.stride + 2 * a.taps * a.dilation;
    };
    try {
      checked_product({g.samples + 4, g.d.in, g.d.taps, bordered(g.h), bordered(g.w),
                       g.channels + g.filters + 16});
    } catch (const std::invalid_argument&) {
      throw std::invalid_argument("`x` is too large with the padding that the kernel reaches");
    }
  }
};

void output_op(OpRun& run) {
  const Problem p(run, run.input(0).dims, run.input(3).dims);
  const Operand x = p.operand(run, 0, true, true), kernel = p.operand(run, 3, false, false);
  const Tensor bias = run.input(5), y = run.output(0, p.y);
  const float* added = bias.size == 0 ? nullptr : bias.shaped({p.y.back()}).floats();
  p.each(x, kernel, y, [&](const Fixed& input, const Fixed& w, Index i) {
    output(p.geometry, input, w, added, p.part(y, i));
  });
}

void input_gradient_op(OpRun& run) {
  const Dims x = dims_in(run.input(5));
  const Problem p(run, x, run.input(3).dims);
  run.input(0).shaped(p.y);
  const Operand g = p.operand(run, 0, true, true), kernel = p.operand(run, 3, false, false);
  const Tensor dx = run.output(0, x);
  p.each(g, kernel, dx, [&](const Fixed& gradient, const Fixed& w, Index i) {
    input_gradient(p.geometry, gradient, w, p.part(dx, i));
  });
}

// The inputs of a weight's gradient.
struct Correlated {
  Dims kernel;
  Problem p;
  Operand x, g;
  Tensor unrounded;

  explicit Correlated(OpRun& run)
      : kernel(dims_in(run.input(7))),
        p(run, run.input(0).dims, kernel),
        x(p.operand(run, 0, true, true)),
        g(p.operand(run, 3, false, true)),
        unrounded(run.input(6)) {
    g.values.shaped(p.y);
    if (!x.whole.outliers.empty()) unrounded.shaped(p.y);
  }

  [[nodiscard]] const float* unrounded_for(const Fixed& input, Index i) const {
    return input.outliers.empty() ? nullptr : p.part(unrounded, i);
  }
};

void weight_gradient_op(OpRun& run) {
  const Correlated c(run);
  const Tensor dw = run.output(0, c.kernel);
  c.p.each(c.x, c.g, dw, [&](const Fixed& input, const Fixed& gradient, Index i) {
    weight_gradient(c.p.geometry, input, gradient, c.unrounded_for(input, i), c.p.part(dw, i));
  });
}

// Does what `LowprecSplit` would do with the result of `LowprecWeightGradient`.
void split_weight_gradient_op(OpRun& run) {
  require(!run.flag("batched"), "this product takes no batch");
  const Correlated c(run);
  const Tensor dw = run.output(0, c.kernel), exponents = run.output(1, run.exponent_dims(dw));
  Rounded out = {dw.target(), exponents.integers()};
  split_weight_gradient(c.p.geometry, c.x.whole, c.g.whole, c.unrounded_for(c.x.whole, 0),
                        run.view(dw), run.format(out.mantissas.type), out);
  run.output_outliers(2, out.outliers);
}

}  // namespace

std::vector<Op> product_ops() {
  const Definitions geometry = {
      "A: {int8, int16}",   "B: {int8, int16}",    "stride_d: int = 1",   "stride_h: int = 1",
      "stride_w: int = 1",  "dilation_d: int = 1", "dilation_h: int = 1", "dilation_w: int = 1",
      "extra_d: int = 0",   "extra_h: int = 0",    "extra_w: int = 0",    "padding: int = 0",
      "depthwise: int = 0", "batched: int = 0",    "transposed: int = 0"};
  const Definitions correlated = {"x: A",
                                  "x_exponents: int32",
                                  "x_outliers: int64",
                                  "g: B",
                                  "g_exponents: int32",
                                  "g_outliers: int64",
                                  "unrounded: float",
                                  "kernel_shape: int32"};
  return {
      {"LowprecOutput",
       {"x: A", "x_exponents: int32", "x_outliers: int64", "kernel: B", "kernel_exponents: int32",
        "bias: float"},
       {"y: float"},
       geometry,
       output_op},
      {"LowprecInputGradient",
       {"g: A", "g_exponents: int32", "g_outliers: int64", "kernel: B", "kernel_exponents: int32",
        "x_shape: int32"},
       {"dx: float"},
       geometry,
       input_gradient_op},
      {"LowprecWeightGradient", correlated, {"dw: float"}, geometry, weight_gradient_op},
      {"LowprecSplitWeightGradient",
       correlated,
       {"mantissas: T", "exponents: int32", "side_list: int64"},
       joined(geometry, {"bits: int", "per: int", "dither: int", "outliers: int = 0",
                         "pixels_from: int", "channels_from: int", "T: {int8, int16}"}),
       split_weight_gradient_op},
  };
}

}  // namespace lowprec
