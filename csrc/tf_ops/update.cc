// The ops of the lazy update, and of the accumulator's start.
//
// `variables` are the weight, the accumulator and the slots. Each that holds integers is followed
// by its exponents. A width of 0 bits means that the values are not rounded.
//
// The coefficients are the weight's decay, the slots' rounding threshold, whether this is the first
// step, and then those of the equations that `kernel` names. With `spreads`, the first step starts
// the accumulator anew before the update, or with `keeps_shares` only its exponents. With
// `unbiased`, the accumulator is right on average, or the weight itself if there is none.
//
// With `cycle_from`, exponents vary along the axes from that one up to `pixels_from`, and if they
// are per channel along the channels too. They are the same along the axes before it.
//
// `LowprecUpdateRows` takes the gradient of the rows that `ids` names. Those ascend, and may be
// padded at the end with the number of rows. With `only_rows` it leaves all other rows alone, and
// otherwise it updates them with a gradient of zero.
//
// `LowprecUpdateSplit` takes the gradient as `LowprecDecode` does, in a shape of the same size.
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

Index cycle_in(const OpRun& run, const Tensor& weight, Shape shape) {
  const Index end = run.attribute("pixels_from", 0, static_cast<Index>(weight.dims.size()));
  const Index first = run.attribute("cycle_from", -1, end);
  if (first < 0) return -1;
  require(!run.flag("spreads"), "`spreads` takes no `cycle_from`");
  const Index cycle = weight.view(first, end).pixels;
  checked_product({cycle, shape.channels});  // An empty tensor may have too many groups to count.
  return cycle;
}

// Checks the tensors of a variable that these equations are to update, and that is shaped `like`.
Variable variable_in(const OpRun& run, const std::vector<Tensor>& tensors, const Tensor& like,
                     const Equations& equations) {
  std::size_t next = 0;
  const auto take = [&]() -> const Tensor& {
    require(next < tensors.size(), "there are too few variables");
    return tensors[next++];
  };
  Variable v = described(run, like);
  v.shape.cycle = cycle_in(run, like, v.shape);
  const auto take_stored = [&](int bits, bool may_be_float, Per per) {
    const Tensor& values = take().shaped(like.dims);
    const bool is_float = values.target().type == Type::kFloat;
    require(is_float ? bits == 0 || may_be_float : bits != 0,
            "a variable's dtype does not fit its bits");
    return stored(values, bits,
                  is_float ? nullptr : take().with_size(v.shape.groups(per)).integers());
  };
  v.weight = take_stored(bits_of(run, "weight_bits", 3), true, v.per);
  v.is_unbiased = run.flag("unbiased");
  if (run.flag("lazy")) {
    require(v.weight.bits != 0, "weights that are not rounded have no accumulator");
    v.accumulator = take_stored(v.accumulator_bits, false, v.per);
  } else {
    require(!run.flag("spreads"), "there is no accumulator to spread");
    require(!v.is_unbiased || v.weight.bits != 0, "weights that are not rounded have no bias");
    if (v.is_unbiased) v.accumulator_bits = 1;  // A sign alone adds no finer steps.
  }
  require(!run.flag("keeps_shares") || v.weight.exponents != nullptr,
          "weights must be integers for `keeps_shares`");
  for (int i = 0; i < equations.slots; ++i) {
    const int bits = bits_of(run, "state_bits", 3);
    v.slots.push_back(take_stored(bits, false, equations.per_of_slots(v.per)));
    require(v.slots[i].values.type == v.slots[0].values.type,
            "the variables of the slots must all have the same dtype");
    require(equations.byte_floats.empty() || (bits == 8 && v.slots[i].values.type == Type::kInt8),
            "the slots of these equations must be int8, with 8 bits");
  }
  require(next == tensors.size(), "there are too many variables");
  return v;
}

// Runs `apply(coefficients)`, after the accumulator's start if that is due.
template <class Apply>
void step(OpRun& run, const Variable& v, const Equations& equations, Apply apply) {
  const Tensor given = run.input(1);
  const float* k = given.shaped({3 + equations.coefficients}).floats();
  bool* finite = static_cast<bool*>(run.output(0, {}).data_of(tf::kBool));
  if (run.flag("spreads") && k[2] != 0) run.flag("keeps_shares") ? follow_steps(v) : spread(v);
  *finite = apply(Coefficients{k[0], k[1], k + 3});
}

void update_tensors(OpRun& run, const std::vector<Tensor>& tensors) {
  const Equations& equations = run.kernel(all_equations());
  const Tensor given = run.input(0);
  const Variable v = variable_in(run, tensors, given, equations);
  const Gradient gradient = {given.floats()};
  step(run, v, equations, [&](Coefficients k) { return update(v, gradient, equations, k); });
}

void update_split_op(OpRun& run) {
  const std::vector<Tensor> tensors = run.variables(4);
  const Equations& equations = run.kernel(all_equations());
  const Variable v = variable_in(run, tensors, tensors.at(0), equations);
  const Tensor mantissas = run.input(0), exponents = run.input(2), outliers = run.input(3);
  const Decoder decoder = mantissas.with_size(tensors[0].size).decoder(exponents, outliers);
  Gradient gradient = {nullptr};
  gradient.rounded = &decoder;
  step(run, v, equations, [&](Coefficients k) { return update(v, gradient, equations, k); });
}

void update_rows_op(OpRun& run) {
  const std::vector<Tensor> tensors = run.variables(3);
  const Equations& equations = run.kernel(all_equations());
  Tensor named = tensors.at(0);
  const Variable v = variable_in(run, tensors, named, equations);
  require(!named.dims.empty(), "a scalar has no rows");
  const Tensor values = run.input(0), ids = run.input(2);
  const Index rows = named.dims[0];
  named.dims[0] = ids.of_rank(1).size;
  const std::int32_t *first = ids.integers(), *end = first + ids.size;
  while (end != first && end[-1] == rows) --end;
  require(end == first || (*first >= 0 && end[-1] < rows), "`ids` must lie within the variable");
  require(std::adjacent_find(first, end, std::greater_equal<>()) == end, "`ids` must ascend");
  const Gradient gradient = {values.shaped(named.dims).floats(), true, first, end - first,
                             checked_product({named.dims.begin() + 1, named.dims.end()})};
  if (!run.flag("only_rows")) {
    return step(run, v, equations,
                [&](Coefficients k) { return update(v, gradient, equations, k); });
  }
  require(v.weight.bits == 0 || v.weight.exponents != nullptr,
          "rounded weights must be integers for `only_rows`");
  require(!v.shape.has_cycle(), "`only_rows` takes no `cycle_from`");
  named.dims[0] = gradient.count;
  step(run, v, equations,
       [&](Coefficients k) { return update_rows(v, run.view(named), gradient, equations, k); });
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
  v.is_unbiased = run.flag("unbiased");
  spread(v);
}

}  // namespace

std::vector<Op> update_ops() {
  const Definitions weight = {"weight_bits: int", "accumulator_bits: int", "per: int",
                              "pixels_from: int", "channels_from: int"};
  const Definitions attributes =
      joined(weight, {"kernel: string", "lazy: int", "state_bits: int", "spreads: int = 0",
                      "keeps_shares: int = 0", "unbiased: int = 0", "cycle_from: int = -1"});
  return {
      {"LowprecUpdate",
       {"gradient: float", "coefficients: float", "variables: N * resource"},
       {"finite: bool"},
       joined(attributes, {"N: int >= 1"}),
       [](OpRun& run) { update_tensors(run, run.variables(2)); }},
      {"LowprecUpdateCopies",
       {"gradient: float", "coefficients: float", "variables: T"},
       {"finite: bool", "updated: T"},
       joined(attributes, {"T: list({int8, int16, int32, float})"}),
       [](OpRun& run) { update_tensors(run, run.copies(2, 1)); }},
      {"LowprecUpdateSplit",
       {"mantissas: T", "coefficients: float", "exponents: int32", "side_list: int64",
        "variables: N * resource"},
       {"finite: bool"},
       joined(attributes, {"T: {int8, int16}", "N: int >= 1"}),
       update_split_op},
      {"LowprecUpdateRows",
       {"gradient: float", "coefficients: float", "ids: int32", "variables: N * resource"},
       {"finite: bool"},
       joined(attributes, {"only_rows: int", "N: int >= 1"}),
       update_rows_op},
      {"LowprecSpread",
       {"weight: W", "exponents: int32"},
       {"accumulator: T", "accumulator_exponents: int32"},
       joined(weight,
              {"unbiased: int = 0", "W: {int8, int16, int32, float}", "T: {int8, int16, int32}"}),
       spread_op},
  };
}

}  // namespace lowprec
