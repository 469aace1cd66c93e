// The lazy update of one variable, in place, and its accumulator's start.
#pragma once

#include "optim/cells.h"

namespace lowprec {

// A weight, an accumulator or a slot. `bits` is zero if the values are not rounded. Rounded weights
// may be held as floats, and then have no exponents.
struct Stored {
  Target values;
  std::int32_t* exponents;
  int bits;
};

struct Variable {
  Shape shape;
  Per per;  // It holds for the weight, the accumulator and the slots alike.
  Stored weight, accumulator;
  std::vector<Stored> slots;  // There are as many as the equations take, all of one type.
  int accumulator_bits;       // It decides the arithmetic, even where there is no accumulator.
};

// An optimizer. `decrement` stores a piece's new slots, and writes the `n` decrements to `u`.
struct Equations {
  const char* name;
  int slots, coefficients;
  void (*decrement)(const float* gradient, const Piece& piece, float* u, int n);
};

const std::vector<Equations>& all_equations();

// Lowers `n` weights by `u` and by their decay, through the accumulator.
void move_weights(const Piece& piece, const float* u, int n);

// Applies a gradient. If the result would not be finite, it writes nothing and returns false.
bool update(const Variable& variable, const float* gradient, const Equations& equations,
            Coefficients coefficients);

// Fills the accumulator with values that are spread evenly within half a step of the weights.
void spread(const Variable& variable);

}  // namespace lowprec
