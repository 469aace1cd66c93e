// Walks through a variable's stored tensors piece by piece, and keeps track of their exponents.
#pragma once

#include "optim/update.h"

namespace lowprec {

// Asks the cache for the memory that the next strip will need, so that the
// arithmetic overlaps the wait for it.
inline void prefetch(Values values, int n) {
  const Index bytes = bytes_of(values.type);
  for (Index i = 0; values.data != nullptr && i < n * bytes; i += 64)
    prefetch(values.data, kStrip * bytes + i);
}

// A stored tensor during an update. Its new exponents are the old ones until a sweep finds others.
class Changing {
 public:
  // The exponents will be those of `bits`-bit mantissas for the largest magnitudes times `margin`.
  Changing(const Strips& strips, Per per, const Stored& stored, int bits, float margin = 1)
      : strips_(strips),
        per_(per),
        stored_(stored),
        bits_(bits),
        margin_(margin),
        tops_(strips, per),
        exponents_(
            stored.exponents == nullptr
                ? std::vector<std::int32_t>(strips.shape.groups(per))
                : std::vector(stored.exponents, stored.exponents + strips.shape.groups(per))) {}

  // Returns its share of a strip.
  Part part(const Strip& s) {
    const float limit = stored_.bits == 0 ? 0 : largest_mantissa(stored_.bits);
    const Target values = stored_.values.from(stored_.values.data ? s.offset : 0);
    prefetch(values.values(), s.size);
    return {values, limit, old_steps_.of(s), steps_.of(s), inverse_steps_.of(s), tops_.of(s)};
  }

  // Takes the exponents that the last sweep has found. Returns whether they differ.
  bool settle() {
    std::vector<std::int32_t> found = tops_.largest();
    for (std::size_t i = 0; i < found.size(); ++i) {
      found[i] = exponent_for(magnitude(bit_cast<float>(found[i]) * margin_), bits_);
      if (stored_.least != nullptr) found[i] = std::clamp(stored_.least[i], found[i], kNonFinite);
    }
    if (found == exponents_) return false;
    take(found.data());
    return true;
  }
  void take(const std::int32_t* exponents) {
    std::copy_n(exponents, exponents_.size(), exponents_.begin());
    steps_ = {strips_, per_, exponents_, 1};
    inverse_steps_ = {strips_, per_, exponents_, -1};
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
  int bits_;
  float margin_;
  Tops tops_;
  std::vector<std::int32_t> exponents_;
  ByGroup old_steps_{strips_, per_, exponents_, 1}, steps_ = old_steps_;
  ByGroup inverse_steps_{strips_, per_, exponents_, -1};
};

// All the stored tensors of one variable. Where a value may round up, the exponent has a margin for
// that. Without it, the largest value could never creep across a power of two.
class Sweeps {
  const Variable& v_;
  const Coefficients coefficients_;
  const Strips strips_;

 public:
  Sweeps(const Variable& v, const Equations& equations, Coefficients coefficients)
      : v_(v),
        coefficients_(coefficients),
        strips_(v.shape.merged(v.per)),
        weight(strips_, v.per, v.weight, v.weight.bits,
               v.is_unbiased ? 1 + power_of_two(2 - v.weight.bits - v.accumulator_bits) : 1),
        accumulator(strips_, v.per, v.accumulator, v.accumulator.bits) {
    slots.reserve(v.slots.size());
    for (const Stored& slot : v.slots) {
      if (equations.byte_floats.empty()) {
        slots.emplace_back(strips_, v.per, slot, slot.bits);
      } else {
        const auto [exponent_bits, fraction_bits] = equations.byte_floats[slots.size()];
        slots.emplace_back(strips_, Per::kTensor, slot, 1 << exponent_bits,
                           1 + power_of_two(-fraction_bits));
      }
    }
  }

  // Calls `body(piece, offset, size)` on every piece, in parallel.
  template <class Body>
  void run(bool writes, const Body& body) {
    const bool two_terms = v_.weight.bits != 0 && v_.weight.bits + v_.accumulator_bits > 24;
    strips_.sweep([&](const Strip& s) {
      Piece piece = {coefficients_,
                     v_.per == Per::kChannel,
                     two_terms,
                     writes,
                     static_cast<std::uint32_t>(s.offset),
                     weight.part(s),
                     accumulator.part(s),
                     {}};
      for (std::size_t i = 0; i < slots.size(); ++i) piece.slots[i] = slots[i].part(s);
      body(piece, s.offset, s.size);
    });
  }

  void move(const Piece& piece, const float* u, int n) const {
    (v_.is_unbiased ? move_weights_unbiased : move_weights)(piece, u, n);
  }

  void write_exponents(bool weights_have_moved) const {
    if (weights_have_moved) {
      weight.write_exponents(v_.weight.exponents, 0);
      weight.write_exponents(v_.accumulator.exponents, v_.accumulator.bits - 1);
    }
    for (std::size_t i = 0; i < slots.size(); ++i)
      slots[i].write_exponents(v_.slots[i].exponents, 0);
  }

  Changing weight, accumulator;
  std::vector<Changing> slots;
};

}  // namespace lowprec
