// Finds the stretches of a sum that fit 16 bits, for a tile that is faster on those.
//
// Such a tile keeps two sums for each row and column: one of the first two terms of every group,
// and one of the last two. Neither can exceed the product of the norms of its operands, by the
// Cauchy-Schwarz inequality. A span's size is a bound on the largest of those squared norms, in
// units of 16.
#pragma once

#include <vector>

#include "simd/tiles/tiles.h"

namespace lowprec {

// Cuts runs, whose groups are `step` bytes apart, into spans of at most `kSpanGroups` groups.
std::vector<Run> spans_of(const std::vector<Run>& runs, Index step);

// Raises each span's size to that of one row, whose bytes have been raised by `offset`.
void measure_row(const std::uint8_t* row, const std::vector<Run>& spans, Index step, int offset,
                 std::int32_t* sizes);

// Writes each span's size in a panel, and its `width` pairs of sums. The width is a multiple of 8.
void measure_panel(const std::uint32_t* panel, Index width, const std::vector<Run>& spans,
                   std::int32_t* sizes, std::uint32_t* sums);

}  // namespace lowprec
