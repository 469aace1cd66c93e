// The ops of the fused layers: activations, dropout, max pooling and batch normalization.
#include "nn/activation.h"
#include "nn/batch_norm.h"
#include "nn/dropout.h"
#include "nn/pooling.h"
#include "tf_ops/op.h"

namespace lowprec {
namespace {

float scalar(const Tensor& tensor) { return *tensor.of_rank(0).floats(); }
std::int16_t* kept_in(const Tensor& tensor) {
  return static_cast<std::int16_t*>(tensor.data_of(tf::kInt16));
}

Shape channels_last(const Tensor& x) {
  require(!x.dims.empty(), "a scalar has no channels");
  return x.view(0, static_cast<Index>(x.dims.size()) - 1);
}

void activation_op(OpRun& run) {
  const Activation& activation = run.kernel(all_activations());
  const Tensor y = run.output_over(0, 0), x = run.input(0);
  activation.run(activation.forward, x.floats(), x.size, y.floats(),
                 run.output(1, {activation.kept_size(x.size)}).bytes());
}

void activation_gradient_op(OpRun& run) {
  const Activation& activation = run.kernel(all_activations());
  const Tensor dx = run.output_over(0, 0), dy = run.input(0);
  activation.run(activation.backward, dy.floats(), dy.size, dx.floats(),
                 run.input(1).shaped({activation.kept_size(dy.size)}).bytes());
}

void dropout_op(OpRun& run) {
  const Tensor y = run.output_over(0, 0), x = run.input(0);
  dropout({philox_in(run.input(1)), scalar(run.input(2)), scalar(run.input(3))}, x.floats(), x.size,
          y.floats());
}

// Both ops check an input for each channel before they make such an output, because an empty `x`
// can have any number of channels.
void batch_norm_op(OpRun& run) {
  const Tensor y = run.output_over(0, 0), x = run.input(0);
  const Shape shape = channels_last(x);
  const Dims each = {shape.channels};
  const float *gamma = run.input(1).shaped(each).floats(),
              *beta = run.input(2).shaped(each).floats();
  const auto found = [&](int index) { return run.output(index, each).floats(); };
  batch_norm(x.floats(), shape.pixels, shape.channels, gamma, beta, scalar(run.input(3)),
             y.floats(), {found(1), found(2), found(3), kept_in(run.output(4, x.dims))});
}

void batch_norm_gradient_op(OpRun& run) {
  const Tensor dx = run.output_over(0, 0), dy = run.input(0);
  const Shape shape = channels_last(dy);
  const Dims each = {shape.channels};
  const auto given = [&](int index) { return run.input(index).shaped(each).floats(); };
  const Statistics kept = {nullptr, given(3), given(4), kept_in(run.input(5).shaped(dy.dims))};
  batch_norm_gradient(dy.floats(), shape.pixels, shape.channels, given(1), scalar(run.input(2)),
                      kept,
                      {dx.floats(), run.output(1, each).floats(), run.output(2, each).floats()});
}

// Returns the geometry of pooling images of the shape `x`, and the shape of the result.
std::pair<Geometry, Dims> pooling(const OpRun& run, const Dims& x) {
  require(x.size() == 4, "`x` must have 4 axes");
  checked_product(x);
  const Index h = run.attribute("size_h", 1, kMostPoolTaps),
              w = run.attribute("size_w", 1, kMostPoolTaps / h);
  const Geometry g = {x[0], run.axis("h", x[1], h), run.axis("w", x[2], w), x[3], x[3]};
  // A dilated window might hold nothing but padding.
  require(g.h.dilation == 1 && g.w.dilation == 1, "`dilation_h` and `dilation_w` must be 1");
  return {g, {x[0], g.h.out, g.w.out, x[3]}};
}

void max_pool_op(OpRun& run) {
  const Tensor x = run.input(0);
  const auto [g, dims] = pooling(run, x.dims);
  const Tensor y = run.output(0, dims), choices = run.output(1, dims);
  if (y.size > 0) max_pool(g, x.floats(), y.floats(), choices.bytes());
}

void as_chosen_op(OpRun& run) {
  const Dims x = dims_in(run.input(2));
  const auto [g, y] = pooling(run, x);
  const bool backward = run.flag("backward");
  const Tensor from = run.input(0).shaped(backward ? y : x), choices = run.input(1).shaped(y);
  const Tensor to = run.output(0, backward ? x : y);
  if (to.size > 0) as_chosen(g, backward, from.floats(), choices.bytes(), to.floats());
}

}  // namespace

std::vector<Op> layer_ops() {
  const Definitions kernel = {"kernel: string"};
  const Definitions window = {"size_h: int",        "size_w: int",  "stride_h: int",
                              "stride_w: int",      "padding: int", "dilation_h: int = 1",
                              "dilation_w: int = 1"};
  return {
      {"LowprecActivation", {"x: float"}, {"y: float", "kept: uint8"}, kernel, activation_op},
      {"LowprecActivationGradient",
       {"dy: float", "kept: uint8"},
       {"dx: float"},
       kernel,
       activation_gradient_op},
      {"LowprecDropout",
       {"x: float", "state: int32", "rate: float", "scale: float"},
       {"y: float"},
       {},
       dropout_op},
      {"LowprecMaxPool", {"x: float"}, {"y: float", "choices: uint8"}, window, max_pool_op},
      {"LowprecAsChosen",
       {"values: float", "choices: uint8", "x_shape: int32"},
       {"result: float"},
       joined(window, {"backward: int"}),
       as_chosen_op},
      {"LowprecBatchNorm",
       {"x: float", "gamma: float", "beta: float", "epsilon: float"},
       {"y: float", "mean: float", "variance: float", "step: float", "kept: int16"},
       {},
       batch_norm_op},
      {"LowprecBatchNormGradient",
       {"dy: float", "gamma: float", "epsilon: float", "variance: float", "step: float",
        "kept: int16"},
       {"dx: float", "dgamma: float", "dbeta: float"},
       {},
       batch_norm_gradient_op},
  };
}

}  // namespace lowprec
