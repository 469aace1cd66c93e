// The lazy update of one variable, in place, and its accumulator's start.
#pragma once

#include "optim/cells.h"
#include "optim/gradient.h"

namespace lowprec {

// A weight, an accumulator or a slot. `bits` is zero if the values are not rounded. Rounded weights
// may be held as floats, and then have no exponents.
struct Stored {
  Target values;
  std::int32_t* exponents;
  int bits;
  const std::int32_t* least = nullptr;  // If there are any, no new exponent is below these.
};

struct Variable {
  Shape shape;
  Per per;  // It holds for the weight, the accumulator and fixed-point slots alike.
  Stored weight, accumulator;
  std::vector<Stored> slots;  // There are as many as the equations take, all of one type.
  int accumulator_bits;       // It decides the arithmetic, even where there is no accumulator.
  bool is_unbiased = false;   // Whether the finest steps round by thresholds, and not to nearest.
};

// The two fields of a one-byte float.
struct ByteFloat {
  int exponent_bits, fraction_bits;
};

// An optimizer. `decrement` stores a piece's new slots, and writes the `n` decrements to `u`.
struct Equations {
  const char* name;
  int slots, coefficients;
  void (*decrement)(const float* gradient, const Piece& piece, float* u, int n);
  void (*keep)(const Piece& piece, int n);  // It stores the slots' old values at the new exponents.
  std::vector<ByteFloat> byte_floats;       // The format of each slot, unless they are fixed point.

  [[nodiscard]] Per per_of_slots(Per of_weights) const {
    return byte_floats.empty() ? of_weights : Per::kTensor;
  }
};

const std::vector<Equations>& all_equations();

// Lowers `n` weights by `u` and by their decay, through the accumulator.
void move_weights(const Piece& piece, const float* u, int n);
void move_weights_unbiased(const Piece& piece, const float* u, int n);

// Applies a gradient. If the result would not be finite, it writes nothing and returns false.
bool update(const Variable& variable, const Gradient& gradient, const Equations& equations,
            Coefficients coefficients);

// Applies a sparse gradient to the rows that it names, which have the shape `named`, and to no
// others. Rounded weights that share exponents with other rows must be held as integers.
bool update_rows(const Variable& table, Shape named, const Gradient& gradient,
                 const Equations& equations, Coefficients coefficients);

// Rounds a table anew if some of its `rows` have changed the exponents that they share with it.
// Those are the exponents of the parts that have a `least`. It calls `before` first.
void coarsen(const Variable& table, const Variable& rows, const Equations& equations,
             Coefficients coefficients, const std::function<void()>& before);

// Fills the accumulator with values that are spread evenly within half a step of the weights.
void spread(const Variable& variable);

// Gives the accumulator the exponents that go with those of the weight.
void follow_steps(const Variable& variable);

}  // namespace lowprec
