// The optimizers' equations, operation for operation as in tf_lowprec/optimizers.
//
// Each is a struct of its coefficients, in the order that Python sends them. Called with a value's
// index, its gradient and the slots, it stores the slots' new values and returns the decrement `u`.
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

template <class Step, std::size_t... kSlot>
void decrement(const float* g, const Piece& piece, float* u, int n) {
  Step step;
  std::memcpy(&step, piece.coefficients.own, sizeof step);
  with_cells(piece, piece.slots[0].stored.type, [&](auto* cells) {
    using Slot = std::remove_pointer_t<decltype(cells)>;
    const auto loop = [=](auto... slots) {
      LOWPREC_INDEPENDENT
      for (int i = 0; i < n; ++i) u[i] = step(i, g[i], slots...);
      (slots.close(), ...);
    };
    vectorized([&, loop](auto /*width*/) {
      loop(Slot(piece.slots[kSlot], piece.coefficients.threshold)...);
    });
  });
}

// `kSlot` counts through the slots that the equations take.
template <class Step, std::size_t... kSlot>
Equations named(const char* name) {
  return {name, sizeof...(kSlot), sizeof(Step) / sizeof(float), decrement<Step, kSlot...>};
}

}  // namespace

const std::vector<Equations>& all_equations() {
  static const std::vector<Equations> table = {
      named<Sgd>("sgd"),
      named<Momentum<false>, 0>("momentum"),
      named<Momentum<true>, 0>("nesterov"),
      named<Adam, 0, 1>("adam"),
      named<Adam, 0, 1, 2>("amsgrad"),
  };
  return table;
}

}  // namespace lowprec
