#include "optim/update.h"

namespace lowprec {
namespace {

// Asks the cache for the memory that the piece one strip further on will need, so that the
// arithmetic overlaps the wait for it.
void prefetch(Values values) {
  const Index bytes = bytes_of(values.type);
  const auto first = reinterpret_cast<std::uintptr_t>(values.data) + kStrip * bytes;
  for (Index i = 0; values.data != nullptr && i < kPiece * bytes; i += 64) {
    // NOLINTNEXTLINE(performance-no-int-to-ptr): a pointer may not go past its array's end.
    __builtin_prefetch(reinterpret_cast<const void*>(first + i), 0, 2);
  }
}

// A stored tensor during an update. Its new exponents are the old ones until a sweep finds others.
class Changing {
 public:
  Changing(const Strips& strips, Per per, const Stored& stored)
      : strips_(strips),
        per_(per),
        stored_(stored),
        tops_(strips, per),
        exponents_(
            stored.exponents == nullptr
                ? std::vector<std::int32_t>(strips.shape.groups(per))
                : std::vector(stored.exponents, stored.exponents + strips.shape.groups(per))) {}

  // Returns its share of the piece that starts `first` values into the strip.
  Part part(const Strip& strip, int first) {
    const Index ahead = per_ == Per::kChannel ? first : 0;
    const float limit = stored_.bits == 0 ? 0 : largest_mantissa(stored_.bits);
    const Target values = stored_.values.from(stored_.values.data ? strip.offset + first : 0);
    prefetch(values.values());
    return {values,
            limit,
            old_steps_.of(strip) + ahead,
            steps_.of(strip) + ahead,
            inverse_steps_.of(strip) + ahead,
            tops_.of(strip) + ahead};
  }

  // Takes the exponents that the last sweep has found. Returns whether they differ.
  bool settle() {
    auto found = tops_.exponents(stored_.bits);
    if (found == exponents_) return false;
    exponents_ = std::move(found);
    steps_ = {strips_, per_, exponents_, 1};
    inverse_steps_ = {strips_, per_, exponents_, -1};
    return true;
  }
  void forget_tops() { tops_ = Tops(strips_, per_); }

  [[nodiscard]] bool is_finite() const {
    return std::find(exponents_.begin(), exponents_.end(), kNonFinite) == exponents_.end();
  }
  void write_exponents(std::int32_t* to, int less) const {
    for (std::size_t i = 0; to != nullptr && i < exponents_.size(); ++i)
      to[i] = exponents_[i] - less;
  }

 private:
  const Strips& strips_;
  Per per_;
  Stored stored_;
  Tops tops_;
  std::vector<std::int32_t> exponents_;
  ByGroup old_steps_{strips_, per_, exponents_, 1}, steps_ = old_steps_;
  ByGroup inverse_steps_{strips_, per_, exponents_, -1};
};

}  // namespace

// No float copy is kept: each sweep computes its strips anew. The weight's exponent depends on the
// rounded slots, so the search is repeated if theirs have changed.
bool update(const Variable& v, const float* gradient, const Equations& equations,
            Coefficients coefficients) {
  // An empty variable can have any number of groups, unless it stores an exponent for each.
  const auto has_exponents = [](const Stored& stored) { return stored.exponents != nullptr; };
  if (v.shape.size() == 0 && !has_exponents(v.weight) && !has_exponents(v.accumulator) &&
      std::none_of(v.slots.begin(), v.slots.end(), has_exponents)) {
    return true;
  }
  const Strips strips(v.shape.merged(v.per));
  Changing weight(strips, v.per, v.weight), accumulator(strips, v.per, v.accumulator);
  std::vector<Changing> slots;
  slots.reserve(v.slots.size());
  for (const Stored& slot : v.slots) slots.emplace_back(strips, v.per, slot);
  const bool two_terms = v.weight.bits != 0 && v.weight.bits + v.accumulator_bits > 24;
  const auto sweep = [&](bool writes) {
    strips.sweep([&](const Strip& s) {
      Piece piece = {coefficients, v.per == Per::kChannel, two_terms, writes, {}, {}, {}};
      alignas(64) float u[kPiece];
      for (int first = 0; first < s.size; first += kPiece) {
        const float* g = gradient + s.offset + first;
        prefetch({g, Type::kFloat});
        piece.weight = weight.part(s, first);
        piece.accumulator = accumulator.part(s, first);
        for (std::size_t i = 0; i < slots.size(); ++i) piece.slots[i] = slots[i].part(s, first);
        equations.decrement(g, piece, u, std::min(kPiece, s.size - first));
        move_weights(piece, u, std::min(kPiece, s.size - first));
      }
    });
  };
  for (bool changed = true; changed;) {
    weight.forget_tops();
    sweep(false);
    changed = false;
    for (std::size_t i = 0; i < slots.size(); ++i) {
      changed |= v.slots[i].bits != 0 && slots[i].settle();
      slots[i].forget_tops();
    }
  }
  weight.settle();
  if (!weight.is_finite() ||
      !std::all_of(slots.begin(), slots.end(), std::mem_fn(&Changing::is_finite)))
    return false;
  sweep(true);
  weight.write_exponents(v.weight.exponents, 0);
  weight.write_exponents(v.accumulator.exponents, v.accumulator.bits - 1);
  for (std::size_t i = 0; i < slots.size(); ++i) slots[i].write_exponents(v.slots[i].exponents, 0);
  return true;
}

}  // namespace lowprec
