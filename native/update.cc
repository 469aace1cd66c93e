#include "update.h"

#include <atomic>
#include <cmath>

#include "buffer.h"
#include "cpu.h"
#include "rounding.h"

namespace lowprec {
namespace {

// `2 ** (sign * exponent)` for each group, laid out as `Tops::entry_of` counts.
std::vector<float> powers(const Strips& strips, Per per, const std::vector<std::int32_t>& exponents,
                          int sign) {
  const auto power = [&](Index i) { return power_of_two(sign * Index{exponents[i]}); };
  if (per == Per::kChannel) return strips.table(power);
  std::vector<float> found(exponents.size());
  for (std::size_t i = 0; i < found.size(); ++i) found[i] = power(static_cast<Index>(i));
  return found;
}

// A stored tensor during an update. Its new exponents are the old ones until a sweep finds others.
class Changing {
 public:
  Changing(const Strips& strips, Per per, const Stored& stored)
      : strips_(strips),
        per_(per),
        stored_(stored),
        tops_(strips, per),
        exponents_(strips.shape.groups(per)) {
    if (stored.exponents != nullptr)
      std::copy_n(stored.exponents, exponents_.size(), exponents_.begin());
    old_steps_ = steps_ = powers(strips, per, exponents_, 1);
    inverse_steps_ = powers(strips, per, exponents_, -1);
  }

  Part part(const Strip& strip) {
    const Index i = Tops::entry_of(strip, per_);
    const float limit = stored_.bits == 0 ? 0 : largest_mantissa(stored_.bits);
    return {stored_.values.from(strip.offset),
            limit,
            &old_steps_[i],
            &steps_[i],
            &inverse_steps_[i],
            tops_.of(strip)};
  }

  // Takes the exponents that the last sweep has found. Returns whether they differ.
  bool settle() {
    auto found = tops_.exponents(stored_.bits);
    if (found == exponents_) return false;
    exponents_ = std::move(found);
    steps_ = powers(strips_, per_, exponents_, 1);
    inverse_steps_ = powers(strips_, per_, exponents_, -1);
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
  std::vector<float> old_steps_, steps_, inverse_steps_;
};

// Calls `body(index, group, place)` for each value of a strip.
template <class Body>
void each_value(const Strips& strips, Per per, const Strip& strip, Body body) {
  Index pixel = strip.pixel, channel = strip.channel;
  for (Index i = strip.offset; i < strip.offset + strip.size; ++i) {
    body(i, per == Per::kChannel ? channel : Tops::entry_of(strip, per),
         place(strip.row, pixel, channel));
    if (++channel == strips.shape.channels) {
      channel = 0;
      ++pixel;
    }
  }
}

}  // namespace

// No float copy is kept: each sweep computes its strips anew. The weight's exponent depends on the
// rounded slots, so the search is repeated if theirs have changed.
bool update(const Variable& v, const float* gradient, Rule rule, Coefficients coefficients) {
  const Strips strips(v.shape.merged(v.per));
  Changing weight(strips, v.per, v.weight), accumulator(strips, v.per, v.accumulator);
  std::vector<Changing> slots;
  slots.reserve(v.slots.size());
  for (const Stored& slot : v.slots) slots.emplace_back(strips, v.per, slot);
  const bool two_terms = v.weight.bits != 0 && v.weight.bits + v.accumulator_bits > 24;
  const auto sweep = [&](bool writes) {
    strips.sweep([&](const Strip& s) {
      UpdateStrip strip = {rule,   coefficients,   v.per == Per::kChannel, two_terms,
                           writes, weight.part(s), accumulator.part(s),    {}};
      for (std::size_t i = 0; i < slots.size(); ++i) strip.slots[i] = slots[i].part(s);
      loops().update(gradient + s.offset, strip, s.size);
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

void spread(const Variable& v) {
  constexpr Index kPrime = 65521, kPeriod = 65536;
  const Strips strips(v.shape);
  const Exponents old = {v.weight.exponents, v.shape.groups(v.per)};
  Buffer<float> buffer;
  float* theta = buffer.reserve(v.shape.size());
  strips.sweep([&](const Strip& s) {
    std::fill_n(theta + s.offset, s.size, 0.0F);
    loops().add(v.weight.values.from(s.offset).values(), theta + s.offset, s.size);
    if (old.data != nullptr)
      each_value(strips, v.per, s, [&](Index i, Index group, int) { theta[i] *= old.step(group); });
  });
  std::vector<std::int32_t> exponents(old.count);
  quantize(theta, v.shape, {v.weight.bits, v.per, false}, {theta, Type::kFloat}, exponents.data());

  // The pattern shifts with a checksum of the weights.
  std::atomic<Index> checksum{0};
  std::vector<std::atomic<bool>> is_above_edge(old.count);
  const auto edge = [&](Index group) { return power_of_two(exponents[group] + v.weight.bits - 2); };
  strips.sweep([&](const Strip& s) {
    Index sum = 0;
    each_value(strips, v.per, s, [&](Index i, Index group, int place) {
      const Index digit = bit_cast<std::int32_t>(theta[i]) % kPrime;
      sum += (digit < 0 ? digit + kPrime : digit) * (place + 1);
      if (!is_above_edge[group] && std::abs(theta[i]) > edge(group)) is_above_edge[group] = true;
    });
    checksum += sum % kPrime;
  });
  const Index shift = checksum % kPrime;
  const float half = power_of_two(v.accumulator.bits - 2);
  strips.sweep([&](const Strip& s) {
    each_value(strips, v.per, s, [&](Index i, Index group, int place) {
      const float share = (static_cast<float>((place + shift) % kPeriod) + 0.5F) / kPeriod - 0.5F;
      const bool holds_the_exponent = !is_above_edge[group] && std::abs(theta[i]) == edge(group);
      theta[i] = holds_the_exponent ? 0 : share * (2 * half);
    });
    const Quantization how = {1, 1, half - 1, kOnes.data(), nullptr, 0, nullptr, 1};
    loops().quantize(theta + s.offset, how, v.accumulator.values.from(s.offset), s.size);
  });
  for (Index i = 0; i < old.count; ++i)
    v.accumulator.exponents[i] = exponents[i] - (v.accumulator.bits - 1);
}

}  // namespace lowprec
