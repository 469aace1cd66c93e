// The lazy update of one strip, operation for operation as in tf_lowprec/optimizers.
#pragma once

#include "rounding.h"

namespace lowprec::LOWPREC_WIDTH {

constexpr int kPiece = 256;

template <bool kPerChannel>
class Update {
 public:
  LOWPREC_TARGET static void run(const float* gradient, const UpdateStrip& strip, int n) {
    alignas(64) float u[kPiece];
    if (strip.rule == Rule::kAdam || strip.rule == Rule::kAmsgrad) {
      adam(gradient, strip, u, n);
    } else {
      sgd(gradient, strip, u, n);
    }
    move(strip, u, n);
  }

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

  LOWPREC_TARGET static void sgd(const float* g, const UpdateStrip& strip, float* u, int n) {
    const float rate = strip.coefficients.rate, momentum = strip.coefficients.first;
    if (strip.rule == Rule::kSgd) {
      for (int i = 0; i < n; ++i) u[i] = rate * g[i];
      return;
    }
    alignas(64) float m[kPiece];
    load(strip.slots[0], m, n);
    for (int i = 0; i < n; ++i) m[i] = momentum * m[i] - rate * g[i];
    store_slot(strip, strip.slots[0], m, n);
    if (strip.rule == Rule::kNesterov) {
      for (int i = 0; i < n; ++i) u[i] = rate * g[i] - momentum * m[i];
    } else {
      for (int i = 0; i < n; ++i) u[i] = -m[i];
    }
  }

  LOWPREC_TARGET static void adam(const float* g, const UpdateStrip& strip, float* u, int n) {
    const Coefficients k = strip.coefficients;
    alignas(64) float m[kPiece], root[kPiece];
    load(strip.slots[0], m, n);
    load(strip.slots[1], root, n);
    for (int i = 0; i < n; ++i) {
      const float v = root[i] * root[i];
      m[i] += (g[i] - m[i]) * k.first;
      root[i] = __builtin_sqrtf(v + (g[i] * g[i] - v) * k.second);
    }
    store_slot(strip, strip.slots[0], m, n);
    store_slot(strip, strip.slots[1], root, n);
    const Part& divisor = strip.slots[strip.rule == Rule::kAmsgrad ? 2 : 1];
    if (strip.rule == Rule::kAmsgrad) {
      load(divisor, u, n);
      for (int i = 0; i < n; ++i) root[i] = u[i] > root[i] ? u[i] : root[i];
      store_slot(strip, divisor, root, n);
    }
    if (divisor.limit != 0) {
      const Table steps(divisor.steps);
      for (int i = 0; i < n; ++i) root[i] = root[i] < steps[i] ? steps[i] : root[i];
    }
    for (int i = 0; i < n; ++i) u[i] = k.rate * m[i] / (root[i] + k.epsilon);
  }

  // t = theta - (acc + u), theta' = quantize(t), acc' = theta' - t
  LOWPREC_TARGET static void move(const UpdateStrip& strip, float* u, int n) {
    alignas(64) float t[kPiece], acc[kPiece];
    load(strip.weight, t, n);
    if (const float decay = strip.coefficients.decay; decay != 0) {
      for (int i = 0; i < n; ++i) u[i] += t[i] * decay;
    }
    if (strip.accumulator.limit != 0) {
      load(strip.accumulator, acc, n);
    } else {
      for (int i = 0; i < n; ++i) acc[i] = 0;
    }
    if (strip.two_terms) return move_in_two_terms(strip, t, acc, u, n);
    for (int i = 0; i < n; ++i) t[i] = (t[i] - acc[i]) - u[i];
    if (!strip.writes) return raise(strip.weight, t, n);
    if (strip.weight.limit == 0) return write(strip.weight, t, n);
    const Table inverse(strip.weight.inverse_steps);
    const float limit = strip.weight.limit, fine = strip.accumulator.limit;
    for (int i = 0; i < n; ++i) {
      const float target = t[i] * inverse[i];
      t[i] = clip(nearest(target), limit);
      acc[i] = clip(nearest((t[i] - target) * (fine + 1)), fine);
    }
    write_both(strip, t, acc, n);
  }

  LOWPREC_TARGET static void move_in_two_terms(const UpdateStrip& strip, float* high, float* low,
                                               float* u, int n) {
    for (int i = 0; i < n; ++i) {
      const float theta = high[i];
      high[i] = theta - u[i];
      const float taken = high[i] - theta;
      low[i] = ((theta - (high[i] - taken)) - (u[i] + taken)) - low[i];
      u[i] = high[i] + low[i];
    }
    if (!strip.writes) return raise(strip.weight, u, n);
    const Table inverse(strip.weight.inverse_steps);
    const float limit = strip.weight.limit, fine = strip.accumulator.limit;
    for (int i = 0; i < n; ++i) {
      const float a = high[i] * inverse[i], b = low[i] * inverse[i], guess = nearest(a + b);
      high[i] = clip(guess - nearest((guess - a) - b), limit);
      low[i] = clip(nearest(((high[i] - a) - b) * (fine + 1)), fine);
    }
    write_both(strip, high, low, n);
  }

  LOWPREC_TARGET static void write_both(const UpdateStrip& strip, float* mantissas,
                                        const float* acc, int n) {
    if (strip.weight.stored.type == Type::kFloat) {
      const Table steps(strip.weight.steps);
      for (int i = 0; i < n; ++i) mantissas[i] *= steps[i];
    }
    write(strip.weight, mantissas, n);
    if (strip.accumulator.limit != 0) write(strip.accumulator, acc, n);
  }

  // Rounds a slot's new values in place, and writes them or raises the slot's tops.
  LOWPREC_TARGET static void store_slot(const UpdateStrip& strip, const Part& slot, float* x,
                                        int n) {
    if (slot.limit == 0) return strip.writes ? write(slot, x, n) : void();
    if (!strip.writes) raise(slot, x, n);
    const Table inverse(slot.inverse_steps), steps(slot.steps);
    const float threshold = strip.coefficients.threshold, limit = slot.limit;
    alignas(64) float mantissas[kPiece];
    for (int i = 0; i < n; ++i) {
      const float size = __builtin_fabsf(x[i] * inverse[i]), low = __builtin_floorf(size);
      const float whole = low + (size - low > threshold ? 1.0F : 0.0F);
      mantissas[i] = __builtin_copysignf(whole < limit ? whole : limit, x[i]);
      x[i] = mantissas[i] * steps[i];
    }
    if (strip.writes) write(slot, mantissas, n);
  }

  LOWPREC_TARGET static void raise(const Part& part, const float* x, int n) {
    if constexpr (kPerChannel) return raise_tops(x, 1, part.tops, n);
    std::int32_t largest = *part.tops;
    for (int i = 0; i < n; ++i) largest = magnitude(x[i]) > largest ? magnitude(x[i]) : largest;
    *part.tops = largest;
  }

  template <class T>
  LOWPREC_TARGET static void load_as(const Part& part, float* x, int n) {
    const T* stored = static_cast<const T*>(part.stored.data);
    const Table steps(part.old_steps);
    LOWPREC_INDEPENDENT
    for (int i = 0; i < n; ++i) x[i] = static_cast<float>(stored[i]) * steps[i];
  }

  LOWPREC_TARGET static void load(const Part& part, float* x, int n) {
    if (part.stored.type == Type::kInt8) return load_as<std::int8_t>(part, x, n);
    if (part.stored.type == Type::kInt16) return load_as<std::int16_t>(part, x, n);
    if (part.stored.type == Type::kInt32) return load_as<std::int32_t>(part, x, n);
    std::memcpy(x, part.stored.data, n * sizeof(float));
  }

  template <class T>
  LOWPREC_TARGET static void write_as(const Part& part, const float* x, int n) {
    T* stored = static_cast<T*>(part.stored.data);
    LOWPREC_INDEPENDENT
    for (int i = 0; i < n; ++i) stored[i] = static_cast<T>(static_cast<std::int32_t>(x[i]));
  }

  LOWPREC_TARGET static void write(const Part& part, const float* x, int n) {
    if (part.stored.type == Type::kInt8) return write_as<std::int8_t>(part, x, n);
    if (part.stored.type == Type::kInt16) return write_as<std::int16_t>(part, x, n);
    if (part.stored.type == Type::kInt32) return write_as<std::int32_t>(part, x, n);
    std::memcpy(part.stored.data, x, n * sizeof(float));
  }
};

LOWPREC_TARGET inline void fetch(const void* data, Index bytes_each) {
  const auto first = reinterpret_cast<std::uintptr_t>(data) + kStrip * bytes_each;
  for (Index i = 0; i < kPiece * bytes_each; i += 64) {
    // NOLINTNEXTLINE(performance-no-int-to-ptr): a pointer may not go past its array's end.
    __builtin_prefetch(reinterpret_cast<const void*>(first + i), 0, 2);
  }
}

LOWPREC_TARGET inline void advance(Part& part, bool per_channel) {
  if (part.stored.data == nullptr) return;
  part.stored = part.stored.from(kPiece);
  if (!per_channel) return;
  part = {part.stored,
          part.limit,
          part.old_steps + kPiece,
          part.steps + kPiece,
          part.inverse_steps + kPiece,
          part.tops + kPiece};
}

// In short pieces, each of which asks for memory that a later one needs. The arithmetic then
// overlaps the wait.
LOWPREC_TARGET inline void update(const float* gradient, const UpdateStrip& whole, int n) {
  UpdateStrip strip = whole;
  const std::array<Part*, 5> parts = {&strip.weight, &strip.accumulator, strip.slots.data(),
                                      &strip.slots[1], &strip.slots[2]};
  for (;; n -= kPiece, gradient += kPiece) {
    fetch(gradient, sizeof(float));
    for (const Part* part : parts) {
      if (part->stored.data != nullptr) fetch(part->stored.data, bytes_of(part->stored.type));
    }
    (strip.per_channel ? Update<true>::run : Update<false>::run)(gradient, strip,
                                                                 std::min(n, kPiece));
    if (n <= kPiece) return;
    for (Part* part : parts) advance(*part, strip.per_channel);
  }
}

}  // namespace lowprec::LOWPREC_WIDTH
