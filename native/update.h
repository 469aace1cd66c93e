// The lazy update of one variable, in place, and its accumulator's start.
#pragma once

#include "strips.h"

namespace lowprec {

// `bits` is zero if the values are not rounded. Rounded weights may be held as floats, and then
// have no exponents.
struct Stored {
  Target values;
  std::int32_t* exponents;
  int bits;
};

struct Variable {
  Shape shape;
  Per per;  // Of the weight and of everything beside it.
  Stored weight, accumulator;
  std::vector<Stored> slots;  // As many as the rule has, all of one type.
  int accumulator_bits;       // It decides the arithmetic, even where there is no accumulator.
};

constexpr int slots_of(Rule rule) {
  if (rule == Rule::kSgd) return 0;
  if (rule == Rule::kAdam) return 2;
  return rule == Rule::kAmsgrad ? 3 : 1;
}

// Returns false, and writes nothing, if the result would not be finite.
bool update(const Variable& variable, const float* gradient, Rule rule, Coefficients coefficients);

// Reads the weight and writes the accumulator.
void spread(const Variable& variable);

}  // namespace lowprec
