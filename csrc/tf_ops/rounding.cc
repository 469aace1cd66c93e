// The ops that round. The attribute `per` is 0 for the tensor, 1 for rows and 2 for channels.
// base/side_list.h describes a list of outliers. It is empty if the attribute `outliers` is 0.
#include "base/threads.h"
#include "tf_ops/op.h"

namespace lowprec {
namespace {

void round(OpRun& run) {
  const Tensor y = run.output_over(0, 0), x = run.input(0);
  quantize(x.floats(), run.view(x), run.format(Type::kFloat), y.target(), nullptr);
}

void split(OpRun& run) {
  const Tensor x = run.input(0), mantissas = run.output(0, x.dims);
  run.output_outliers(
      2, quantize(x.floats(), run.view(x), run.format(mantissas.target().type), mantissas.target(),
                  run.output(1, run.exponent_dims(x)).integers()));
}

// The exponents repeat along the mantissas: there is one, or one for each channel. With
// `by_row`, there is one for each row.
void decode(OpRun& run) {
  const Tensor mantissas = run.input(0), exponents = run.input(1), outliers = run.input(2);
  const Decoder decoder = mantissas.decoder(exponents, outliers, run.flag("by_row"));
  float* const y = run.output(0, mantissas.dims).floats();
  in_ranges(mantissas.size, Index{64} * kStrip, [&](Index first, Index end) {
    for (Index i = first; i < end; i += kStrip)
      decoder.read(i, static_cast<int>(std::min<Index>(kStrip, end - i)), y + i);
  });
}

// The gradient's first axis has its rows, and its last the channels. If all exponents are per
// tensor and there are no outliers, one rounding serves both backward products, and `for_weight`
// stays empty. It does so with `input_only` too.
void split_gradient_op(OpRun& run) {
  const Tensor g = run.input(0), of_input = run.input(1), of_weight = run.input(2);
  require(g.dims.size() >= 2, "the gradient must have at least 2 axes");
  const Shape shape = g.view(1, static_cast<Index>(g.dims.size()) - 1);
  const bool per_tensor = run.per() == Per::kTensor, with_sums = run.flag("with_sums");
  const bool once = per_tensor && of_input.dims.empty() && of_weight.dims.empty() &&
                    run.attribute("outliers", 0, kChannelShare) == 0;
  const bool twice = !run.flag("input_only") && !once;
  const auto rounded = [&](int index, const Dims& dims, std::size_t axis) {
    Dims exponents(per_tensor ? 0 : g.dims.size(), 1);
    if (!per_tensor) exponents[axis] = g.dims[axis];
    return Rounded{run.output(index, dims).target(), run.output(index + 1, exponents).integers()};
  };
  Rounded for_input = rounded(0, g.dims, 0);
  Rounded for_weight = rounded(3, twice ? g.dims : Dims{0}, g.dims.size() - 1);
  const Format format = run.format(for_input.mantissas.type);
  float* sums = run.output(6, {with_sums ? shape.channels : 0}).floats();
  if (!twice) std::fill_n(for_weight.exponents, per_tensor ? 1 : shape.channels, 0);
  split_gradient(g.floats(), shape, format, of_input.exponents(shape.rows),
                 of_weight.exponents(shape.channels), once, for_input,
                 twice ? &for_weight : nullptr, with_sums ? sums : nullptr);
  run.output_outliers(2, for_input.outliers);
  run.output_outliers(5, for_weight.outliers);
}

}  // namespace

std::vector<Op> rounding_ops() {
  const Definitions format = {"bits: int", "per: int", "dither: int", "outliers: int = 0"};
  const Definitions viewed = joined(format, {"pixels_from: int", "channels_from: int"});
  const char* type = "T: {int8, int16}";
  return {
      {"LowprecRound", {"x: float"}, {"y: float"}, viewed, round},
      {"LowprecSplit",
       {"x: float"},
       {"mantissas: T", "exponents: int32", "side_list: int64"},
       joined(viewed, {type}),
       split},
      {"LowprecDecode",
       {"mantissas: T", "exponents: int32", "side_list: int64"},
       {"y: float"},
       {type, "by_row: int = 0"},
       decode},
      {"LowprecSplitGradient",
       {"g: float", "x_exponents: int32", "kernel_exponents: int32"},
       {"for_input: T", "row_exponents: int32", "row_outliers: int64", "for_weight: T",
        "channel_exponents: int32", "channel_outliers: int64", "sums: float"},
       joined(format, {"with_sums: int", "input_only: int = 0", type}),
       split_gradient_op},
  };
}

}  // namespace lowprec
