// The values of an update's `Part`, stored as `T`, as floats.
#pragma once

#include "rounding.h"

namespace lowprec::LOWPREC_WIDTH {

// The search for exponents calls `raise` and then `close`. The last sweep calls `put`.
template <class T, bool kPerChannel>
class Cells {
 public:
  static constexpr bool kIsFloat = std::is_same_v<T, float>;

  LOWPREC_TARGET explicit Cells(const Part& part)
      : limit(part.limit),
        stored_(static_cast<T*>(part.stored.data)),
        old_steps_(part.old_steps),
        steps_(part.steps),
        inverse_steps_(part.inverse_steps),
        tops_(part.tops),
        top_(*part.tops) {}

  [[nodiscard]] LOWPREC_TARGET float get(int i) const {
    return kIsFloat ? stored_[i] : static_cast<float>(stored_[i]) * old_steps_[i];
  }
  [[nodiscard]] LOWPREC_TARGET float step(int i) const { return steps_[i]; }
  [[nodiscard]] LOWPREC_TARGET float in_steps(int i, float x) const {
    return x * inverse_steps_[i];
  }

  LOWPREC_TARGET void put(int i, float mantissa) const {
    if constexpr (kIsFloat) {
      stored_[i] = mantissa * steps_[i];
    } else {
      stored_[i] = static_cast<T>(static_cast<std::int32_t>(mantissa));
    }
  }

  LOWPREC_TARGET void raise(int i, float x) {
    if constexpr (kPerChannel) {
      tops_[i] = magnitude(x) > tops_[i] ? magnitude(x) : tops_[i];
    } else {
      top_ = magnitude(x) > top_ ? magnitude(x) : top_;
    }
  }
  LOWPREC_TARGET void close() const {
    if constexpr (!kPerChannel) *tops_ = top_;
  }

  // Takes a slot's new value, and returns it as it is stored. Float slots are not rounded.
  template <bool kWrites>
  LOWPREC_TARGET float take(int i, float x, float threshold) {
    if constexpr (kIsFloat) {
      if (kWrites) stored_[i] = x;
      return x;
    } else {
      if (!kWrites) raise(i, x);
      const float size = __builtin_fabsf(in_steps(i, x)), low = __builtin_floorf(size);
      const float whole = low + (size - low > threshold ? 1.0F : 0.0F);
      const float mantissa = __builtin_copysignf(whole < limit ? whole : limit, x);
      if (kWrites) put(i, mantissa);
      return mantissa * steps_[i];
    }
  }

  const float limit;

 private:
  // A table, or its one entry.
  class Table {
   public:
    LOWPREC_TARGET explicit Table(const float* entries) : entries_(entries), first_(*entries) {}
    LOWPREC_TARGET float operator[](int i) const { return kPerChannel ? entries_[i] : first_; }

   private:
    const float* entries_;
    float first_;
  };

  T* stored_;
  Table old_steps_, steps_, inverse_steps_;
  std::int32_t* tops_;
  std::int32_t top_;
};

}  // namespace lowprec::LOWPREC_WIDTH
