// The three products. The shapes of `x` and of the kernel say which kind they are:
//
//   [rows, channels]          [channels, filters]          a matrix product
//   [n, rows, channels]       [n, channels, filters]       n of them, with `batched`
//   [n, h, channels]          [i, channels, filters]       a convolution along one axis
//   [n, h, w, channels]       [i, j, channels, filters]    along two
//
// With `depthwise`, the kernel's last axis has size 1. With `transposed`, that of a matrix product
// is [filters, channels]. base/side_list.h describes the lists of outliers, which may be empty.
#include "conv/products.h"

#include "base/threads.h"
#include "tf_ops/op.h"

namespace lowprec {
namespace {

struct Problem {
  Geometry geometry{};
  const Products* products = &kConvolution;
  Index batch = 1;
  Index samples;  // The operands' count, which `drop_windows` may clear in the geometry.
  bool is_batched;
  Dims y;

  Problem(const OpRun& run, const Dims& x, Dims kernel) : is_batched(run.flag("batched")), y(x) {
    const std::size_t rank = x.size();
    require(rank >= 2 && rank <= 4 && kernel.size() == rank,
            "`x` and the kernel must both have 2, 3 or 4 axes");
    const bool is_transposed = run.flag("transposed");
    require(!is_transposed || (rank == 2 && !run.flag("depthwise")), "only a matrix is transposed");
    if (is_transposed) std::swap(kernel[0], kernel[1]);
    require(x.back() == kernel[rank - 2], "`x` and the kernel differ in their channels");
    const Index x_size = checked_product(x), kernel_size = checked_product(kernel);
    Geometry& g = geometry;
    g = {x[0], {}, {}, x.back(), kernel.back(), is_transposed};
    if (is_batched) {
      require(rank == 3 && x[0] == kernel[0], "a batch needs 3 axes, and the same first one");
      batch = x[0];
      g.samples = x[1];
    } else if (rank > 2) {
      y[1] = (g.h = run.axis("h", x[1], kernel[0])).out;
      if (rank > 3) y[2] = (g.w = run.axis("w", x[2], kernel[1])).out;
    }
    if (run.flag("depthwise")) {
      require(!is_batched && g.filters == 1 && g.h.taps * g.w.taps <= 1 << 16,
              "a depthwise kernel has one filter for each channel, and at most 65536 taps");
      g.filters = g.channels;
      products = &kDepthwise;
    }
    y.back() = g.filters;
    samples = g.samples;
    if (x_size == 0 || kernel_size == 0) {
      drop_windows();
      return;
    }
    const auto bordered = [](const Axis& a) {
      return a.in + 4 * a.stride + 2 * a.taps * a.dilation;
    };
    try {
      checked_product({g.samples + 4, bordered(g.h), bordered(g.w), g.channels + g.filters + 16});
    } catch (const std::invalid_argument&) {
      throw std::invalid_argument("`x` is too large with the padding that the kernel reaches");
    }
  }

  // With an empty operand no sum has a term, and at most one of the three products has a result.
  // Only the sizes of that result are kept, because the others take no memory and can be enormous.
  void drop_windows() {
    Geometry& g = geometry;
    for (Axis* a : {&g.h, &g.w}) {
      if (g.channels == 0) {
        *a = {a->out, a->out};
      } else if (g.filters == 0) {
        *a = {a->in, a->in};
      } else {
        *a = {0, 0, a->taps};
        g.samples = 0;
      }
    }
  }

  // Calls `body(part)` for each product of the batch. `part(tensor)` is its share of a tensor.
  template <class Body>
  void each(Body body) const {
    parallel_for(batch, [&](Index i, int /*slot*/) {
      body([&](const Tensor& tensor) { return tensor.size / batch * i; });
    });
  }

  // Returns a function that gives a product's share of input `index`. The next input holds its
  // exponents: one, or `count` unless the product is batched. The one after that holds its
  // outliers, if it `has_list`.
  [[nodiscard]] auto operand(OpRun& run, int index, Index count, bool has_list) const {
    const Tensor values = run.input(index), exponents = run.input(index + 1);
    const SideList outliers = has_list ? run.input(index + 2).side_list(values.size) : SideList{};
    require(!is_batched || outliers.empty(), "a batch of products takes no outliers");
    const Exponents checked = exponents.exponents(is_batched ? 1 : count);
    return [=](auto part) {
      return Fixed{
          {values.target().from(part(values)).values(), values.size / batch}, checked, outliers};
    };
  }
};

void output(OpRun& run) {
  const Problem p(run, run.input(0).dims, run.input(3).dims);
  const auto x = p.operand(run, 0, p.samples, true),
             kernel = p.operand(run, 3, p.geometry.filters, false);
  const Tensor bias = run.input(5), y = run.output(0, p.y);
  const float* added = bias.size == 0 ? nullptr : bias.shaped({p.geometry.filters}).floats();
  if (y.size == 0) return;
  p.each([&](auto part) {
    p.products->output(p.geometry, x(part), kernel(part), added, y.floats() + part(y));
  });
}

void input_gradient(OpRun& run) {
  const Dims x = dims_in(run.input(5));
  const Problem p(run, x, run.input(3).dims);
  run.input(0).shaped(p.y);
  const auto g = p.operand(run, 0, p.samples, true),
             kernel = p.operand(run, 3, p.geometry.filters, false);
  const Tensor dx = run.output(0, x);
  if (dx.size == 0) return;
  p.each([&](auto part) {
    p.products->input_gradient(p.geometry, g(part), kernel(part), dx.floats() + part(dx));
  });
}

void weight_gradient(OpRun& run) {
  const Dims kernel = dims_in(run.input(7));
  const Problem p(run, run.input(0).dims, kernel);
  run.input(3).shaped(p.y);
  const auto x = p.operand(run, 0, p.samples, true),
             g = p.operand(run, 3, p.geometry.filters, true);
  const float* unrounded = run.input(2).size == 0 ? nullptr : run.input(6).shaped(p.y).floats();
  const Tensor dw = run.output(0, kernel);
  if (dw.size == 0) return;
  p.each([&](auto part) {
    p.products->weight_gradient(p.geometry, x(part), g(part), unrounded, dw.floats() + part(dw));
  });
}

}  // namespace

std::vector<Op> product_ops() {
  const Definitions geometry = {"A: {int8, int16}",   "B: {int8, int16}",    "stride_h: int = 1",
                                "stride_w: int = 1",  "dilation_h: int = 1", "dilation_w: int = 1",
                                "padding: int = 0",   "depthwise: int = 0",  "batched: int = 0",
                                "transposed: int = 0"};
  return {
      {"LowprecOutput",
       {"x: A", "x_exponents: int32", "x_outliers: int64", "kernel: B", "kernel_exponents: int32",
        "bias: float"},
       {"y: float"},
       geometry,
       output},
      {"LowprecInputGradient",
       {"g: A", "g_exponents: int32", "g_outliers: int64", "kernel: B", "kernel_exponents: int32",
        "x_shape: int32"},
       {"dx: float"},
       geometry,
       input_gradient},
      {"LowprecWeightGradient",
       {"x: A", "x_exponents: int32", "x_outliers: int64", "g: B", "g_exponents: int32",
        "g_outliers: int64", "unrounded: float", "kernel_shape: int32"},
       {"dw: float"},
       geometry,
       weight_gradient},
  };
}

}  // namespace lowprec
