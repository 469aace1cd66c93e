// Rounding. `per` is 0 for the tensor, 1 for rows and 2 for channels.
#include "op.h"

namespace lowprec {
namespace {

Format format_of(const OpRun& run, Type type) {
  const bool dither = run.flag("dither");
  const Index most = type == Type::kInt8 ? 8 : type == Type::kInt16 || dither ? 16 : 24;
  return {static_cast<int>(run.attribute("bits", 3, most)), run.per(), dither};
}

Dims exponent_dims(Shape shape, Per per) {
  return per == Per::kTensor ? Dims{} : Dims{shape.groups(per)};
}

// A product's operand: its first axis has the rows, and its last the channels.
Shape samples_of(const Tensor& x) {
  require(x.dims.size() >= 2, "the gradient must have at least 2 axes");
  return x.view(1, static_cast<Index>(x.dims.size()) - 1);
}

void round(OpRun& run) {
  const Tensor y = run.output_over(0, 0), x = run.input(0);
  quantize(x.floats(), run.view(x), format_of(run, Type::kFloat), y.target(), nullptr);
}

void split(OpRun& run) {
  const Tensor x = run.input(0), mantissas = run.output(0, x.dims);
  const Shape shape = run.view(x);
  const Format format = format_of(run, mantissas.target().type);
  quantize(x.floats(), shape, format, mantissas.target(),
           run.output(1, exponent_dims(shape, format.per)).integers());
}

float* sums_of(OpRun& run, int index, Shape shape) {
  const bool wanted = run.flag("with_sums");
  float* sums = run.output(index, {wanted ? shape.channels : 0}).floats();
  return wanted ? sums : nullptr;
}

void gradient(OpRun& run) {
  const Tensor g = run.input(0), mantissas = run.output(0, g.dims);
  const Shape shape = samples_of(g);
  const Format format = format_of(run, mantissas.target().type);
  require(format.per == Per::kTensor, "`per` must be 0");
  split_gradient(g.floats(), shape, format, {mantissas.target(), run.output(1, {}).integers()},
                 sums_of(run, 2, shape));
}

void gradient_twice(OpRun& run) {
  const Tensor g = run.input(0), of_input = run.input(1), of_weight = run.input(2);
  const Shape shape = samples_of(g);
  const auto rounded = [&](int index, Per per) {
    const Dims dims = exponent_dims(shape, run.per() == Per::kTensor ? Per::kTensor : per);
    return Rounded{run.output(index, g.dims).target(), run.output(index + 1, dims).integers()};
  };
  const Rounded for_input = rounded(0, Per::kRow), for_weight = rounded(2, Per::kChannel);
  split_gradient_twice(g.floats(), shape, format_of(run, for_input.mantissas.type),
                       of_input.exponents(shape.rows), of_weight.exponents(shape.channels),
                       for_input, for_weight, sums_of(run, 4, shape));
}

}  // namespace

std::vector<Op> rounding_ops() {
  const auto with_format = [](std::vector<const char*> others) {
    others.insert(others.begin(), {"bits: int", "per: int", "dither: int"});
    return others;
  };
  const char* type = "T: {int8, int16}";
  return {
      {"LowprecRound",
       {"x: float"},
       {"y: float"},
       with_format({"pixels_from: int", "channels_from: int"}),
       round},
      {"LowprecSplit",
       {"x: float"},
       {"mantissas: T", "exponents: int32"},
       with_format({"pixels_from: int", "channels_from: int", type}),
       split},
      {"LowprecSplitGradient",
       {"g: float"},
       {"mantissas: T", "exponent: int32", "sums: float"},
       with_format({"with_sums: int", type}),
       gradient},
      {"LowprecSplitGradientTwice",
       {"g: float", "x_exponents: int32", "kernel_exponents: int32"},
       {"for_input: T", "row_exponents: int32", "for_weight: T", "channel_exponents: int32",
        "sums: float"},
       with_format({"with_sums: int", type}),
       gradient_twice},
  };
}

}  // namespace lowprec
