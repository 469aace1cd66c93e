// The lazy update of one strip, operation for operation as in tf_lowprec/optimizers.
#pragma once

#include "cells.h"

namespace lowprec::LOWPREC_WIDTH {

constexpr int kPiece = 256;

// In two loops: the rule finds the decrement `u`, and the weight moves by it.
template <bool kPerChannel, bool kWrites>
class Update {
 public:
  LOWPREC_TARGET static void run(const float* g, const UpdateStrip& strip, int n) {
    alignas(64) float u[kPiece];
    if (strip.rule == Rule::kSgd) {
      for (int i = 0; i < n; ++i) u[i] = strip.coefficients.rate * g[i];
    } else {
      constexpr std::array kByType = {decrement<std::int8_t>, decrement<std::int16_t>,
                                      decrement<std::int32_t>, decrement<float>};
      kByType[static_cast<int>(strip.slots[0].stored.type)](g, strip, u, n);
    }
    constexpr std::array kByType = {move<std::int8_t>, move<std::int16_t>, move<std::int32_t>,
                                    move<float>};
    kByType[static_cast<int>(strip.weight.stored.type)](strip, u, n);
  }

 private:
  template <class T>
  using Of = Cells<T, kPerChannel>;

  template <class T>
  LOWPREC_TARGET static void decrement(const float* g, const UpdateStrip& strip, float* u, int n) {
    if (strip.rule == Rule::kAdam) return adam<T, false>(g, strip, u, n);
    if (strip.rule == Rule::kAmsgrad) return adam<T, true>(g, strip, u, n);
    const Coefficients k = strip.coefficients;
    Of<T> m(strip.slots[0]);
    LOWPREC_INDEPENDENT
    for (int i = 0; i < n; ++i) {
      u[i] = -m.template take<kWrites>(i, k.first * m.get(i) - k.rate * g[i], k.threshold);
    }
    m.close();
    if (strip.rule != Rule::kNesterov) return;
    LOWPREC_INDEPENDENT
    for (int i = 0; i < n; ++i) u[i] = k.rate * g[i] + k.first * u[i];
  }

  template <class T, bool kAmsgrad>
  LOWPREC_TARGET static void adam(const float* g, const UpdateStrip& strip, float* u, int n) {
    const Coefficients k = strip.coefficients;
    Of<T> means(strip.slots[0]), roots(strip.slots[1]), largest(strip.slots[kAmsgrad ? 2 : 1]);
    LOWPREC_INDEPENDENT
    for (int i = 0; i < n; ++i) {
      const float v = roots.get(i) * roots.get(i);
      float m = means.get(i) + (g[i] - means.get(i)) * k.first;
      float root = __builtin_sqrtf(v + (g[i] * g[i] - v) * k.second);
      m = means.template take<kWrites>(i, m, k.threshold);
      root = roots.template take<kWrites>(i, root, k.threshold);
      if constexpr (kAmsgrad) {
        const float before = largest.get(i);
        root = largest.template take<kWrites>(i, before > root ? before : root, k.threshold);
      }
      const float least = Of<T>::kIsFloat ? 0 : largest.step(i);
      u[i] = k.rate * m / ((root < least ? least : root) + k.epsilon);
    }
    means.close();
    roots.close();
    if (kAmsgrad) largest.close();
  }

  // Without an accumulator, zeros stand in for it. One of bytes is copied to words.
  template <class W>
  LOWPREC_TARGET static void move(const UpdateStrip& strip, const float* u, int n) {
    const Part& own = strip.accumulator;
    if (strip.weight.limit == 0) return move_unrounded(strip, u, n);
    if (own.stored.type != Type::kInt8) {
      const bool is_int16 = own.stored.type == Type::kInt16;
      if (strip.two_terms) {
        return (is_int16 ? move_as<W, std::int16_t, true>
                         : move_as<W, std::int32_t, true>)(strip, own, u, n);
      }
      return (is_int16 ? move_as<W, std::int16_t, false>
                       : move_as<W, std::int32_t, false>)(strip, own, u, n);
    }
    alignas(64) std::int16_t words[kPiece] = {};
    auto* bytes = static_cast<std::int8_t*>(own.stored.data);
    Part copy = own;
    copy.stored = {words, Type::kInt16};
    if (own.limit != 0) std::copy_n(bytes, n, words);
    (strip.two_terms ? move_as<W, std::int16_t, true>
                     : move_as<W, std::int16_t, false>)(strip, copy, u, n);
    if (kWrites && own.limit != 0) std::copy_n(words, n, bytes);
  }

  // t = theta - (acc + u), theta' = quantize(t), acc' = theta' - t
  // A pruned weight, which is zero and has no decrement, stays zero whatever its accumulator holds.
  template <class W, class A, bool kTwoTerms>
  LOWPREC_TARGET static void move_as(const UpdateStrip& strip, const Part& accumulator,
                                     const float* decrements, int n) {
    Of<W> weight(strip.weight);
    const Of<A> acc(accumulator);
    const float decay = strip.coefficients.decay, fine = acc.limit;
    LOWPREC_INDEPENDENT
    for (int i = 0; i < n; ++i) {
      const float theta = weight.get(i), u = decrements[i] + theta * decay;
      const bool pruned = (magnitude(theta) | magnitude(u)) == 0;
      if constexpr (kTwoTerms) {
        const float high = theta - u, taken = high - theta;
        const float low = ((theta - (high - taken)) - (u + taken)) - acc.get(i);
        if constexpr (kWrites) {
          const float a = weight.in_steps(i, high), b = weight.in_steps(i, low);
          const float guess = nearest(a + b);
          const float mantissa = pruned ? 0 : clip(guess - nearest((guess - a) - b), weight.limit);
          weight.put(i, mantissa);
          acc.put(i, clip(nearest(((mantissa - a) - b) * (fine + 1)), fine));
        } else {
          weight.raise(i, pruned ? 0 : high + low);
        }
      } else if constexpr (kWrites) {
        const float target = weight.in_steps(i, (theta - acc.get(i)) - u);
        const float mantissa = pruned ? 0 : clip(nearest(target), weight.limit);
        weight.put(i, mantissa);
        acc.put(i, clip(nearest((mantissa - target) * (fine + 1)), fine));
      } else {
        weight.raise(i, pruned ? 0 : (theta - acc.get(i)) - u);
      }
    }
    weight.close();
  }

  LOWPREC_TARGET static void move_unrounded(const UpdateStrip& strip, const float* u, int n) {
    Of<float> weight(strip.weight);
    const float decay = strip.coefficients.decay;
    LOWPREC_INDEPENDENT
    for (int i = 0; i < n; ++i) {
      const float t = weight.get(i) - (u[i] + weight.get(i) * decay);
      if (!kWrites) weight.raise(i, t);
      weight.template take<kWrites>(i, t, 0);
    }
    weight.close();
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
  constexpr std::array kRuns = {Update<false, false>::run, Update<false, true>::run,
                                Update<true, false>::run, Update<true, true>::run};
  const auto run = kRuns[(strip.per_channel ? 2 : 0) + (strip.writes ? 1 : 0)];
  for (;; n -= kPiece, gradient += kPiece) {
    fetch(gradient, sizeof(float));
    for (const Part* part : parts) {
      if (part->stored.data != nullptr) fetch(part->stored.data, bytes_of(part->stored.type));
    }
    run(gradient, strip, std::min(n, kPiece));
    if (n <= kPiece) return;
    for (Part* part : parts) advance(*part, strip.per_channel);
  }
}

}  // namespace lowprec::LOWPREC_WIDTH
