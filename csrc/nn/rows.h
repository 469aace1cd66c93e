// Runs a loop on each row of a matrix, in parallel and vectorized.
#pragma once

#include "base/threads.h"
#include "simd/vectors.h"

namespace lowprec {

// Returns how many rows of `columns` values make a task. It follows from the shape alone, so sums
// over tasks do not depend on the number of threads.
inline Index rows_per_task(Index columns) {
  return ceil_div(Index{1} << 15, std::max<Index>(columns, 1));
}

// Calls `body(width, row)` for each row. As with `vectorized`, it should capture by value.
template <class Body>
void each_row(Index rows, Index columns, const Body& body) {
  in_ranges(rows, rows_per_task(columns), [&](Index first, Index end) {
    vectorized([=](auto width) {
      for (Index row = first; row < end; ++row) body(width, row);
    });
  });
}

}  // namespace lowprec
