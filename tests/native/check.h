// Seeded random inputs, and a count of the checks that fail.
#pragma once

#include <cstdio>
#include <random>
#include <string>
#include <vector>

#include "simd/cpu.h"

namespace lowprec::test {

inline std::mt19937 random_bits;
inline int passed = 0, failed = 0;
inline std::string context;

inline Index between(Index least, Index most) {
  return least + static_cast<Index>(random_bits() % (most - least + 1));
}

inline std::vector<float> normal(Index size) {
  std::vector<float> values(size);
  for (float& value : values) value = std::normal_distribution<float>()(random_bits);
  return values;
}

inline void check(bool holds, const char* what) {
  ++(holds ? passed : failed);
  if (!holds) std::printf("FAILED %s: %s\n", context.c_str(), what);
}

void check_products(int cases);
void check_long_sums();
void check_spans(InstructionSet kernels);
void check_rounding(int cases);
// A hash of what the float kernels give, which no vector width or number of threads may change.
std::size_t float_results();

}  // namespace lowprec::test
