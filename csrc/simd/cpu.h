// Finds the instruction sets that this CPU has, and takes one into use.
#pragma once

#include <string>
#include <vector>

#include "simd/tiles/tiles.h"

namespace lowprec {

// An instruction set's tiles, and the number of floats in a vector of all other loops.
struct InstructionSet {
  const Tiles* tiles;
  int lanes;
};

// Lists the sets that were built and that this CPU can run, from the fastest to the scalar one.
std::vector<InstructionSet> supported_sets();

// Checks that each of the tiles gives what the scalar one gives, on random and on extreme values.
bool agrees_with_scalar(const Tiles& tiles);

// Runs the widest tile of bytes on every thread for a moment, on values in the L1 cache, and
// returns the number of multiply-adds. The benchmarks compare a product's speed with this one.
Index run_tiles();

// Takes a set into use in place of the scalar one. No kernel may be running.
void use(InstructionSet set);

const Tiles& tiles();

}  // namespace lowprec
