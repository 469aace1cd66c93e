// The ops of attention. attention/attention.h gives the shapes of their operands. `bias`, `mask`
// and `keeps` have four axes that broadcast against the scores, with all the keys, or they are
// empty.
#include "attention/attention.h"

#include "tf_ops/op.h"

namespace lowprec {
namespace {

enum Input { kQuery = 0, kKey = 3, kValue = 6, kFactors = 9, kBias, kMask, kKeeps, kState, kDy };

// Returns the mantissas of input `index`, with the exponents and outliers that follow them.
Fixed operand(OpRun& run, int index, const Dims& dims) {
  const Tensor values = run.input(index).shaped(dims);
  return {{{values.data_of(tf::kInt8), Type::kInt8}, values.size},
          run.input(index + 1).exponents(checked_product({dims[0], dims[1], dims[2]})),
          run.input(index + 2).side_list(values.size)};
}

template <class T>
Broadcast<T> over_scores(const Tensor& x, tf::DataType type, const Dims& scores) {
  return x.size == 0 ? Broadcast<T>{} : x.broadcast<T>(type, scores);
}

Format format_of(const OpRun& run, const std::string& prefix) {
  const auto read = [&](const char* name, Index least, Index most) {
    return static_cast<int>(run.attribute(prefix + name, least, most));
  };
  const auto per = static_cast<Per>(read("per", 0, 1));
  return {read("bits", 3, 8), per, read("dither", 0, 1) != 0,
          read("outliers", 0, per == Per::kRow ? kShare : 0)};
}

Dims scores_of(const Attention& a) { return {a.samples, a.heads, a.queries, a.keys}; }
Dims result_of(const Attention& a) { return {a.samples, a.queries, a.heads, a.value_depth}; }

Attention attention_of(OpRun& run) {
  const Dims q = run.input(kQuery).of_rank(4).dims, v = run.input(kValue).of_rank(4).dims;
  Attention a{};
  a.samples = q[0], a.queries = q[1], a.heads = q[2], a.depth = q[3];
  a.keys = v[1], a.key_heads = v[2], a.value_depth = v[3];
  require(a.key_heads > 0 && a.heads % a.key_heads == 0,
          "the number of the keys' heads must divide that of the queries'");
  require(a.depth > 0 && a.value_depth > 0, "the vectors must not be empty");
  a.q = operand(run, kQuery, q);
  a.k = operand(run, kKey, {a.samples, a.keys, a.key_heads, a.depth});
  a.v = operand(run, kValue, {a.samples, a.keys, a.key_heads, a.value_depth});
  const float* factors = run.input(kFactors).shaped({5}).floats();
  a.scale = factors[0], a.cap = factors[1], a.fill = factors[2];
  a.dropout = {philox_in(run.input(kState)), factors[3], factors[4]};
  checked_product(scores_of(a));
  a.bias = over_scores<float>(run.input(kBias), tf::kFloat, scores_of(a));
  a.mask = over_scores<std::uint8_t>(run.input(kMask), tf::kBool, scores_of(a));
  a.keeps = over_scores<std::uint8_t>(run.input(kKeeps), tf::kBool, scores_of(a));
  a.of_weights = a.of_gradient = format_of(run, "");
  return a;
}

// Makes an output. Without any scores, nothing else will write it.
float* output(OpRun& run, int index, const Dims& dims, bool has_scores) {
  const Tensor result = run.output(index, dims);
  if (!has_scores) std::fill_n(result.floats(), result.size, 0.0F);
  return result.floats();
}

void attention_op(OpRun& run) {
  const Attention a = attention_of(run);
  const bool has_scores = checked_product(scores_of(a)) > 0;
  float* y = output(run, 0, result_of(a), has_scores);
  if (has_scores) attend(a, y);
}

void attention_gradient_op(OpRun& run) {
  Attention a = attention_of(run);
  a.of_gradient = format_of(run, "gradient_");
  const Fixed dy = operand(run, kDy, result_of(a));
  const bool has_scores = checked_product(scores_of(a)) > 0, with_bias = run.flag("with_bias");
  const auto like = [&](int index, int input) {
    return output(run, index, run.input(input).dims, has_scores);
  };
  float* dbias = output(run, 3, with_bias ? scores_of(a) : Dims{0}, has_scores);
  const AttentionGradients out = {like(0, kQuery), like(1, kKey), like(2, kValue),
                                  with_bias ? dbias : nullptr};
  if (has_scores) attend_gradient(a, dy, out);
}

}  // namespace

// `factors` holds the scale, the cap, the fill, and the dropout's rate and scale.
std::vector<Op> attention_ops() {
  const Definitions inputs = {"q: int8",        "q_exponents: int32", "q_outliers: int64",
                              "k: int8",        "k_exponents: int32", "k_outliers: int64",
                              "v: int8",        "v_exponents: int32", "v_outliers: int64",
                              "factors: float", "bias: float",        "mask: bool",
                              "keeps: bool",    "state: int32"};
  const Definitions format = {"bits: int", "per: int", "dither: int", "outliers: int"};
  return {
      {"LowprecAttention", inputs, {"y: float"}, format, attention_op},
      {"LowprecAttentionGradient",
       joined(inputs, {"g: int8", "g_exponents: int32", "g_outliers: int64"}),
       {"dq: float", "dk: float", "dv: float", "dbias: float"},
       joined(format, {"gradient_bits: int", "gradient_per: int", "gradient_dither: int",
                       "gradient_outliers: int", "with_bias: int"}),
       attention_gradient_op},
  };
}

}  // namespace lowprec
