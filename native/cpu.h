// Which tiles and loops run.
#pragma once

#include <string>
#include <vector>

#include "loops/loops.h"
#include "tiles/tiles.h"

namespace lowprec {

// The loops' vectors are no wider than the tiles'.
struct Kernels {
  const Tiles* tiles;
  const Loops* loops;
};

// Those that were built and that this CPU can run, the fastest first. The last is the scalar one.
std::vector<Kernels> supported_kernels();

// Whether each of the tiles gives what the scalar one gives, on random and on extreme values.
bool agrees_with_scalar(const Tiles& tiles);

// Keeps every thread in the widest tile of bytes for a moment, on values in L1. Returns the number
// of multiply-adds. Its speed is the limit of a product's.
Index run_tiles();

// Not while a kernel runs. Until then the scalar ones are in use.
void use(Kernels kernels);

const Tiles& tiles();
const Loops& loops();

}  // namespace lowprec
