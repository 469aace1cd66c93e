// The ops of the lazy update, and of the accumulator's start.
//
// `variables` are the weight, the accumulator and the slots. Each that holds integers is followed
// by its exponents. A width of 0 bits means that the values are not rounded.
//
// The coefficients are the weight's decay, the slots' rounding threshold, whether this is the first
// step, and then those of the equations that `kernel` names. With `spreads`, the first step starts
// the accumulator anew before the update.
#include "optim/update.h"

#include "tf_ops/op.h"

namespace lowprec {
namespace {

int bits_of(const OpRun& run, const std::string& name, Index least) {
  return static_cast<int>(run.attribute(name, 0, 24) == 0 ? 0 : run.attribute(name, least, 24));
}

Stored stored(const Tensor& values, int bits, std::int32_t* exponents) {
  require(bits <= 8 * bytes_of(values.target().type),
          "a variable's dtype is too narrow for its bits");
  return {values.target(), exponents, bits};
}

Variable described(const OpRun& run, const Tensor& weight) {
  return {run.view(weight),
          run.per(),
          {},
          {{nullptr, Type::kInt8}, nullptr, 0},
          {},
          static_cast<int>(run.attribute("accumulator_bits", 2, 24))};
}

void update_tensors(OpRun& run, const std::vector<Tensor>& tensors) {
  const Tensor gradient = run.input(0), given = run.input(1);
  const bool spreads = run.flag("spreads");
  require(!spreads || run.flag("lazy"), "there is no accumulator to spread");
  const Equations& equations = run.kernel(all_equations());
  const float* k = given.shaped({3 + equations.coefficients}).floats();
  Variable v = described(run, gradient);
  std::size_t next = 0;
  const auto take = [&]() -> const Tensor& {
    require(next < tensors.size(), "there are too few variables");
    return tensors[next++];
  };
  const auto take_stored = [&](int bits, bool may_be_float) {
    const Tensor& values = take().shaped(gradient.dims);
    const bool is_float = values.target().type == Type::kFloat;
    require(is_float ? bits == 0 || may_be_float : bits != 0,
            "a variable's dtype does not fit its bits");
    return stored(values, bits,
                  is_float ? nullptr : take().with_size(v.shape.groups(v.per)).integers());
  };
  v.weight = take_stored(bits_of(run, "weight_bits", 3), true);
  if (run.flag("lazy")) {
    require(v.weight.bits != 0, "weights that are not rounded have no accumulator");
    v.accumulator = take_stored(v.accumulator_bits, false);
  }
  for (int i = 0; i < equations.slots; ++i) {
    v.slots.push_back(take_stored(bits_of(run, "state_bits", 3), false));
    require(v.slots[i].values.type == v.slots[0].values.type,
            "the variables of the slots must all have the same dtype");
  }
  require(next == tensors.size(), "there are too many variables");
  bool* finite = static_cast<bool*>(run.output(0, {}).data_of(tf::kBool));
  if (spreads && k[2] != 0) spread(v);
  *finite = update(v, gradient.floats(), equations, {k[0], k[1], k + 3});
}

// If the weights are floats, their `exponents` are not read.
void spread_op(OpRun& run) {
  const Tensor weight = run.input(0), exponents = run.input(1);
  Variable v = described(run, weight);
  const Index groups = v.shape.groups(v.per);
  const bool is_float = weight.target().type == Type::kFloat;
  v.weight = stored(weight, static_cast<int>(run.attribute("weight_bits", 3, 24)),
                    is_float ? nullptr : exponents.with_size(groups).integers());
  v.accumulator = stored(run.output(0, weight.dims), v.accumulator_bits,
                         run.output(1, run.exponent_dims(weight)).integers());
  spread(v);
}

}  // namespace

std::vector<Op> update_ops() {
  const Definitions weight = {"weight_bits: int", "accumulator_bits: int", "per: int",
                              "pixels_from: int", "channels_from: int"};
  const Definitions step =
      joined(weight, {"kernel: string", "lazy: int", "state_bits: int", "spreads: int = 0"});
  return {
      {"LowprecUpdate",
       {"gradient: float", "coefficients: float", "variables: N * resource"},
       {"finite: bool"},
       joined(step, {"N: int >= 1"}),
       [](OpRun& run) { update_tensors(run, run.variables(2)); }},
      {"LowprecUpdateCopies",
       {"gradient: float", "coefficients: float", "variables: T"},
       {"finite: bool", "updated: T"},
       joined(step, {"T: list({int8, int16, int32, float})"}),
       [](OpRun& run) { update_tensors(run, run.copies(2, 1)); }},
      {"LowprecSpread",
       {"weight: W", "exponents: int32"},
       {"accumulator: T", "accumulator_exponents: int32"},
       joined(weight, {"W: {int8, int16, int32, float}", "T: {int8, int16, int32}"}),
       spread_op},
  };
}

}  // namespace lowprec
