// The optimizers' equations, operation for operation as in tf_lowprec/optimizers.
//
// Each is a struct of its coefficients, in the order that Python sends them. Called with a value's
// index, its gradient and the slots, it stores the slots' new values and returns the decrement `u`.
#include "optim/byte_floats.h"
#include "optim/update.h"

namespace lowprec {
namespace {

struct Sgd {
  float rate;

  float operator()(int /*i*/, float g) const { return rate * g; }
};

template <bool kNesterov>
struct Momentum {
  float rate, momentum;

  template <class Slot>
  float operator()(int i, float g, Slot& velocity) const {
    const float m = velocity.store(i, momentum * velocity.get(i) - rate * g);
    return kNesterov ? rate * g - momentum * m : -m;
  }
};

struct Adam {
  float alpha, first, second, epsilon;  // `first` and `second` are 1 - beta_1 and 1 - beta_2.

  // AMSGrad passes a third slot, for the largest root so far.
  template <class Slot, class... Largest>
  float operator()(int i, float g, Slot& means, Slot& roots, Largest&... largest) const {
    const float v = roots.get(i) * roots.get(i);
    const float m = means.store(i, means.get(i) + (g - means.get(i)) * first);
    float root = roots.store(i, __builtin_sqrtf(v + (g * g - v) * second));
    float least = roots.resolution(i);
    ((root = largest.store(i, largest.get(i) > root ? largest.get(i) : root)), ...);
    ((least = largest.resolution(i)), ...);
    return alpha * m / ((root < least ? least : root) + epsilon);
  }
};

// Adam on one-byte floats. The first slot holds `m / (root + epsilon)`.
struct CompactAdam {
  float alpha, first, second, epsilon;

  template <class Directions, class Roots, class... Largest>
  float operator()(int i, float g, Directions& directions, Roots& roots,
                   Largest&... largest) const {
    const float v = roots.get(i) * roots.get(i);
    const float mean = directions.get(i) * (roots.get(i) + epsilon);
    const float m = mean + (g - mean) * first;
    float root = __builtin_sqrtf(v + (g * g - v) * second);
    const float direction = m / (root + epsilon);
    directions.store(i, direction);
    roots.store(i, root);
    if constexpr (sizeof...(largest) == 0) return alpha * direction;
    ((root = largest.get(i) > root ? largest.get(i) : root), ...);
    (largest.store(i, root), ...);
    return alpha * (m / (root + epsilon));
  }
};

// The two kinds of slots. `with` calls `loop` on the piece's slots, in vectorized code. `kSlot`
// counts through the slots that the equations take.
template <std::size_t... kSlot>
struct FixedPointSlots {
  static constexpr int kCount = sizeof...(kSlot);
  static std::vector<ByteFloat> byte_floats() { return {}; }

  template <class Loop>
  static void with(const Piece& piece, Loop loop) {
    with_cells(piece, piece.slots[0].stored.type, [&](auto* cells) {
      using Slot = std::remove_pointer_t<decltype(cells)>;
      vectorized([&, loop](auto /*width*/) {
        loop(Slot(piece.slots[kSlot], piece.coefficients.threshold)...);
      });
    });
  }
};

// The first of these is a direction, and the others are roots.
template <std::size_t... kSlot>
struct CompactSlots {
  static constexpr int kCount = sizeof...(kSlot);
  static constexpr std::array<ByteFloat, kMostSlots> kFormats = {{{3, 4}, {5, 3}, {5, 3}}};
  static std::vector<ByteFloat> byte_floats() { return {kFormats[kSlot]...}; }

  template <class Loop>
  static void with(const Piece& piece, Loop loop) {
    with_flag(piece.writes, [&](auto writes) {
      vectorized([&, loop](auto /*width*/) {
        loop(ByteFloats<kFormats[kSlot].exponent_bits, kFormats[kSlot].fraction_bits,
                        decltype(writes)::value>(piece, kSlot)...);
      });
    });
  }
};

template <class Step, class Slots>
void decrement(const float* g, const Piece& piece, float* u, int n) {
  Step step;
  std::memcpy(&step, piece.coefficients.own, sizeof step);
  Slots::with(piece, [=](auto... slots) {
    LOWPREC_INDEPENDENT
    for (int i = 0; i < n; ++i) u[i] = step(i, g[i], slots...);
    (slots.close(), ...);
  });
}

template <class Slots>
void keep(const Piece& piece, int n) {
  Slots::with(piece, [=](auto... slots) {
    LOWPREC_INDEPENDENT
    for (int i = 0; i < n; ++i) (slots.store(i, slots.get(i)), ...);
  });
}

template <class Step, class Slots>
Equations named(const char* name) {
  constexpr int kCoefficients = sizeof(Step) / sizeof(float);
  return {name,        Slots::kCount,       kCoefficients, decrement<Step, Slots>,
          keep<Slots>, Slots::byte_floats()};
}

}  // namespace

const std::vector<Equations>& all_equations() {
  static const std::vector<Equations> table = {
      named<Sgd, FixedPointSlots<>>("sgd"),
      named<Momentum<false>, FixedPointSlots<0>>("momentum"),
      named<Momentum<true>, FixedPointSlots<0>>("nesterov"),
      named<Adam, FixedPointSlots<0, 1>>("adam"),
      named<Adam, FixedPointSlots<0, 1, 2>>("amsgrad"),
      named<CompactAdam, CompactSlots<0, 1>>("compact_adam"),
      named<CompactAdam, CompactSlots<0, 1, 2>>("compact_amsgrad"),
  };
  return table;
}

}  // namespace lowprec
