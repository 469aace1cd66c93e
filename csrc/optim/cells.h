// Lets the update's loops read and write a weight, an accumulator or a slot as floats.
#pragma once

#include "quantize/loops.h"

namespace lowprec {

constexpr int kMostSlots = 3;

// One stored tensor's share of a piece. Each table has one entry, unless exponents are per channel.
struct Part {
  Target stored;
  float limit;  // The largest mantissa, or zero if the values are not rounded.
  const float *old_steps, *steps, *inverse_steps;
  std::int32_t* tops;
};

struct Coefficients {
  float decay;       // The weight decay times the learning rate.
  float threshold;   // A slot's magnitude rounds up when it lies this far above the grid, in steps.
  const float* own;  // Those of the optimizer's equations.
};

// Everything that the loops need to update the weights of one strip.
struct Piece {
  Coefficients coefficients;
  bool per_channel;
  bool two_terms;       // Whether float32 is too narrow for the weight beside its accumulator.
  bool writes;          // If not, the sweep only looks for the new exponents.
  std::uint32_t first;  // The position of its first value in the tensor.
  Part weight, accumulator;
  std::array<Part, kMostSlots> slots;
};

// Returns zero if `theta` and `u` both are, and otherwise `x`. With a condition in its place, GCC
// could not vectorize a search for AVX2.
inline float unless_pruned(float theta, float u, float x) {
  return bit_cast<float>(bit_cast<std::int32_t>(x) & (-(magnitude(theta) | magnitude(u)) >> 31));
}

// A `Part` that is stored as `T`. A sweep that looks for exponents calls `raise` on each value and
// then `close`. The sweep that writes calls `put`.
template <class T, bool kPerChannel, bool kIsLastSweep>
class Cells {
 public:
  static constexpr bool kIsFloat = std::is_same_v<T, float>, kWrites = kIsLastSweep;
  template <class Other>
  using Of = Cells<Other, kPerChannel, kWrites>;

  explicit Cells(const Part& part, float threshold = 0)
      : limit(part.limit),
        threshold_(threshold),
        stored_(static_cast<T*>(part.stored.data)),
        old_steps_(part.old_steps),
        steps_(part.steps),
        inverse_steps_(part.inverse_steps),
        tops_(part.tops),
        top_(*part.tops) {}

  [[nodiscard]] float get(int i) const {
    return kIsFloat ? stored_[i] : static_cast<float>(stored_[i]) * old_steps_[i];
  }
  // Returns the smallest positive value that a slot can hold.
  [[nodiscard]] float resolution(int i) const { return kIsFloat ? 0 : steps_[i]; }
  [[nodiscard]] float in_steps(int i, float x) const { return x * inverse_steps_[i]; }

  void put(int i, float mantissa) const {
    if constexpr (kIsFloat) {
      stored_[i] = mantissa * steps_[i];
    } else {
      stored_[i] = static_cast<T>(static_cast<std::int32_t>(mantissa));
    }
  }

  void raise(int i, float x) {
    if constexpr (kPerChannel) {
      tops_[i] = std::max(tops_[i], magnitude(x));
    } else {
      top_ = magnitude(x) > top_ ? magnitude(x) : top_;
    }
  }
  void close() const {
    if constexpr (!kPerChannel) *tops_ = top_;
  }

  // Takes a slot's new value, and returns it as it is stored. Float slots are not rounded.
  float store(int i, float x) {
    if constexpr (kIsFloat) {
      if (kWrites) stored_[i] = x;
      return x;
    } else {
      if (!kWrites) raise(i, x);
      const float size = __builtin_fabsf(in_steps(i, x)), low = __builtin_floorf(size);
      const float whole = low + (size - low > threshold_ ? 1.0F : 0.0F);
      const float mantissa = __builtin_copysignf(whole < limit ? whole : limit, x);
      if (kWrites) put(i, mantissa);
      return mantissa * steps_[i];
    }
  }

  const float limit;

 private:
  // Reads a table that has an entry for each value, or keeps its only entry in a register.
  class Table {
   public:
    explicit Table(const float* entries) : entries_(entries), first_(*entries) {}
    float operator[](int i) const { return kPerChannel ? entries_[i] : first_; }

   private:
    const float* entries_;
    float first_;
  };

  float threshold_;
  T* stored_;
  Table old_steps_, steps_, inverse_steps_;
  std::int32_t* tops_;
  std::int32_t top_;
};

// Calls `body` with a null pointer to the type of `Cells` that suits this piece and stored type.
template <class Body>
void with_cells(const Piece& piece, Type type, Body body) {
  with_type(type, [&](auto value) {
    with_flag(piece.per_channel, [&](auto per_channel) {
      using T = decltype(value);
      if (piece.writes) return body(static_cast<Cells<T, per_channel(), true>*>(nullptr));
      body(static_cast<Cells<T, per_channel(), false>*>(nullptr));
    });
  });
}

}  // namespace lowprec
