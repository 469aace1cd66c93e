// The ops of the fused layers that work along the last axis: gates, layer normalization,
// rotary embeddings and the cross-entropy.
#include "nn/cross_entropy.h"
#include "nn/gate.h"
#include "nn/layer_norm.h"
#include "nn/rotation.h"
#include "tf_ops/op.h"

namespace lowprec {
namespace {

// Returns the rows and the columns of `x`.
std::pair<Index, Index> matrix_of(const Tensor& x) {
  require(!x.dims.empty() && x.dims.back() > 0, "the last axis must exist, and not be empty");
  return {x.size / x.dims.back(), x.dims.back()};
}

std::int8_t* codes_in(const Tensor& x) { return static_cast<std::int8_t*>(x.data_of(tf::kInt8)); }

void gate_op(OpRun& run) {
  const Tensor y = run.output_over(0, 0), x = run.input(0), other = run.input(1).shaped(x.dims);
  const auto [rows, columns] = matrix_of(x);
  run.kernel(all_gates())
      .forward(x.floats(), other.floats(), y.floats(),
               {rows, columns, codes_in(run.output(1, {2, rows, columns})),
                run.output(2, {2, rows, 1}).floats()});
}

void gate_gradient_op(OpRun& run) {
  const Tensor dx = run.output_over(0, 0), dy = run.input(0);
  const auto [rows, columns] = matrix_of(dy);
  const GateKept kept = {rows, columns, codes_in(run.input(1).shaped({2, rows, columns})),
                         run.input(2).shaped({2, rows, 1}).floats()};
  run.kernel(all_gates()).backward(dy.floats(), kept, dx.floats(), run.output(1, dy.dims).floats());
}

void layer_norm_op(OpRun& run) {
  const Tensor y = run.output_over(0, 0), x = run.input(0);
  const auto [rows, columns] = matrix_of(x);
  const auto given = [&, n = columns](int index) { return run.input(index).shaped({n}).floats(); };
  layer_norm({rows, columns, run.flag("centred"), given(1), codes_in(run.output(1, x.dims)),
              run.output(2, {rows, 2}).floats()},
             x.floats(), given(2), *run.input(3).of_rank(0).floats(), y.floats());
}

void layer_norm_gradient_op(OpRun& run) {
  const Tensor dx = run.output_over(0, 0), dy = run.input(0);
  const auto [rows, columns] = matrix_of(dy);
  const LayerNorm norm = {rows,
                          columns,
                          run.flag("centred"),
                          run.input(1).shaped({columns}).floats(),
                          codes_in(run.input(2).shaped(dy.dims)),
                          run.input(3).shaped({rows, 2}).floats()};
  layer_norm_gradient(norm, dy.floats(), dx.floats(), run.output(1, {columns}).floats(),
                      run.output(2, {columns}).floats());
}

void rotate_op(OpRun& run) {
  const Tensor y = run.output_over(0, 0), x = run.input(0).of_rank(4);
  const Dims& dims = x.dims;
  require(dims[3] % 2 == 0, "the last axis must have an even size");
  const auto table = [&](int index) { return run.input(index).broadcast<float>(tf::kFloat, dims); };
  const Rotation how = {
      {dims[0], dims[1], dims[2], dims[3]}, table(1), table(2), run.flag("transposed")};
  if (x.size > 0) rotate(how, x.floats(), y.floats());
}

CrossEntropy cross_entropy_of(const Tensor& logits, const Tensor& labels) {
  const auto [rows, classes] = matrix_of(logits.of_rank(2));
  const auto* ids = static_cast<const std::int64_t*>(labels.shaped({rows}).data_of(tf::kInt64));
  return {rows, classes, logits.floats(), ids, nullptr};
}

void cross_entropy_op(OpRun& run) {
  CrossEntropy how = cross_entropy_of(run.input(0), run.input(1));
  for (Index row = 0; row < how.rows; ++row) {
    if (how.labels[row] >= 0 && how.labels[row] < how.classes) continue;
    throw std::invalid_argument("the label " + std::to_string(how.labels[row]) +
                                " is outside the valid range of [0, " +
                                std::to_string(how.classes) + ")");
  }
  how.scales = run.output(1, {how.rows, 2}).floats();
  auto* const best = static_cast<std::int64_t*>(run.output(2, {how.rows}).data_of(tf::kInt64));
  cross_entropy(how, run.output(0, {how.rows}).floats(), best);
}

void cross_entropy_gradient_op(OpRun& run) {
  const Tensor dlogits = run.output_over(0, 0);
  CrossEntropy how = cross_entropy_of(run.input(0), run.input(1));
  how.scales = run.input(2).shaped({how.rows, 2}).floats();
  cross_entropy_gradient(how, run.input(3).shaped({how.rows}).floats(), dlogits.floats());
}

}  // namespace

std::vector<Op> row_layer_ops() {
  const Definitions kernel = {"kernel: string"}, centred = {"centred: int"};
  return {
      {"LowprecGate",
       {"x: float", "other: float"},
       {"y: float", "codes: int8", "steps: float"},
       kernel,
       gate_op},
      {"LowprecGateGradient",
       {"dy: float", "codes: int8", "steps: float"},
       {"dx: float", "dother: float"},
       kernel,
       gate_gradient_op},
      {"LowprecLayerNorm",
       {"x: float", "gamma: float", "beta: float", "epsilon: float"},
       {"y: float", "codes: int8", "scales: float"},
       centred,
       layer_norm_op},
      {"LowprecLayerNormGradient",
       {"dy: float", "gamma: float", "codes: int8", "scales: float"},
       {"dx: float", "dgamma: float", "dbeta: float"},
       centred,
       layer_norm_gradient_op},
      {"LowprecRotate",
       {"x: float", "cosines: float", "sines: float"},
       {"y: float"},
       {"transposed: int"},
       rotate_op},
      {"LowprecCrossEntropy",
       {"logits: float", "labels: int64"},
       {"losses: float", "scales: float", "best: int64"},
       {},
       cross_entropy_op},
      {"LowprecCrossEntropyGradient",
       {"logits: float", "labels: int64", "scales: float", "dlosses: float"},
       {"dlogits: float"},
       {},
       cross_entropy_gradient_op},
  };
}

}  // namespace lowprec
