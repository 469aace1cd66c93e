#include "optim/update.h"

#include "optim/sweeps.h"

namespace lowprec {

// No float copy is kept: each sweep computes its strips anew. The weight's exponent depends on
// rounded fixed-point slots, so the search is repeated if theirs have changed.
bool update(const Variable& v, const Gradient& gradient, const Equations& equations,
            Coefficients coefficients) {
  // An empty variable can have any number of groups, unless it stores an exponent for each.
  const auto has_exponents = [](const Stored& stored) { return stored.exponents != nullptr; };
  const bool slots_follow = equations.byte_floats.empty();
  if (v.shape.size() == 0 && !has_exponents(v.weight) && !has_exponents(v.accumulator) &&
      !(slots_follow && std::any_of(v.slots.begin(), v.slots.end(), has_exponents))) {
    return true;
  }
  Sweeps sweeps(v, equations, coefficients);
  const auto step = [&](const Piece& piece, Index offset, int n) {
    alignas(64) std::array<float, kStrip> u, filled;
    const float* g = gradient.read(offset, n, filled);
    if (g != filled.data()) prefetch({g, Type::kFloat}, n);
    equations.decrement(g, piece, u.data(), n);
    sweeps.move(piece, u.data(), n);
  };
  for (bool changed = true; changed;) {
    sweeps.weight.forget_tops();
    sweeps.run(false, step);
    changed = false;
    for (std::size_t i = 0; i < v.slots.size(); ++i) {
      changed |= v.slots[i].bits != 0 && sweeps.slots[i].settle() && slots_follow;
      sweeps.slots[i].forget_tops();
    }
  }
  sweeps.weight.settle();
  if (!sweeps.weight.is_finite() ||
      !std::all_of(sweeps.slots.begin(), sweeps.slots.end(), std::mem_fn(&Changing::is_finite)))
    return false;
  sweeps.run(true, step);
  sweeps.write_exponents(true);
  return true;
}

void coarsen(const Variable& table, const Variable& rows, const Equations& equations,
             Coefficients coefficients, const std::function<void()>& before) {
  const auto differs = [&](const Stored& part, Per per) {
    return part.least != nullptr &&
           !std::equal(part.least, part.least + table.shape.groups(per), part.exponents);
  };
  const bool moves = differs(rows.weight, table.per) || differs(rows.accumulator, table.per);
  const bool keeps = std::any_of(rows.slots.begin(), rows.slots.end(), [&](const Stored& slot) {
    return differs(slot, equations.per_of_slots(table.per));
  });
  if (!moves && !keeps) return;
  before();
  coefficients.decay = 0;
  Sweeps sweeps(table, equations, coefficients);
  if (moves) sweeps.weight.take(rows.weight.exponents);
  for (std::size_t i = 0; keeps && i < rows.slots.size(); ++i) {
    sweeps.slots[i].take(rows.slots[i].exponents);
  }
  sweeps.run(true, [&](const Piece& piece, Index /*offset*/, int n) {
    static constexpr std::array<float, kStrip> kZeros = {};
    if (keeps) equations.keep(piece, n);
    if (moves) sweeps.move(piece, kZeros.data(), n);
  });
  sweeps.write_exponents(moves);
}

}  // namespace lowprec
