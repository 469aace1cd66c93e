// ReLU, and batch normalization over all axes but the last.
#include "../layers.h"

#include "op.h"

namespace lowprec {
namespace {

float scalar(const Tensor& tensor) { return *tensor.of_rank(0).floats(); }
std::uint8_t* flags_in(const Tensor& tensor) {
  return static_cast<std::uint8_t*>(tensor.data_of(tf::kUint8));
}
std::int16_t* kept_in(const Tensor& tensor) {
  return static_cast<std::int16_t*>(tensor.data_of(tf::kInt16));
}

Shape channels_last(const Tensor& x) {
  require(!x.dims.empty(), "a scalar has no channels");
  return x.view(0, static_cast<Index>(x.dims.size()) - 1);
}

void relu_op(OpRun& run) {
  const Tensor y = run.output_over(0, 0), x = run.input(0);
  relu(x.floats(), x.size, scalar(run.input(1)), y.floats(),
       flags_in(run.output(1, {flag_bytes(x.size)})));
}

void relu_gradient_op(OpRun& run) {
  const Tensor dx = run.output_over(0, 0), dy = run.input(0);
  relu_gradient(dy.floats(), dy.size, flags_in(run.input(1).shaped({flag_bytes(dy.size)})),
                dx.floats());
}

void normalize_op(OpRun& run) {
  const Tensor y = run.output_over(0, 0), x = run.input(0);
  const Shape shape = channels_last(x);
  const auto given = [&](int index) { return run.input(index).shaped({shape.channels}).floats(); };
  const auto found = [&](int index) { return run.output(index, {shape.channels}).floats(); };
  normalize(x.floats(), shape.pixels, shape.channels, given(1), given(2), scalar(run.input(3)),
            y.floats(), {found(1), found(2), found(3), kept_in(run.output(4, x.dims))});
}

void normalize_gradient_op(OpRun& run) {
  const Tensor dx = run.output_over(0, 0), dy = run.input(0);
  const Shape shape = channels_last(dy);
  const auto given = [&](int index) { return run.input(index).shaped({shape.channels}).floats(); };
  const auto found = [&](int index) { return run.output(index, {shape.channels}).floats(); };
  normalize_gradient(dy.floats(), shape.pixels, shape.channels, given(1), scalar(run.input(2)),
                     {given(3), given(4), kept_in(run.input(5).shaped(dy.dims))},
                     {dx.floats(), found(1), found(2)});
}

}  // namespace

std::vector<Op> layer_ops() {
  return {
      {"LowprecRelu", {"x: float", "cap: float"}, {"y: float", "flags: uint8"}, {}, relu_op},
      {"LowprecReluGradient", {"dy: float", "flags: uint8"}, {"dx: float"}, {}, relu_gradient_op},
      {"LowprecNormalize",
       {"x: float", "gamma: float", "beta: float", "epsilon: float"},
       {"y: float", "mean: float", "variance: float", "step: float", "kept: int16"},
       {},
       normalize_op},
      {"LowprecNormalizeGradient",
       {"dy: float", "gamma: float", "epsilon: float", "variance: float", "step: float",
        "kept: int16"},
       {"dx: float", "dgamma: float", "dbeta: float"},
       {},
       normalize_gradient_op},
  };
}

}  // namespace lowprec
