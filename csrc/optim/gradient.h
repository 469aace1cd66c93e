// A gradient as floats or as mantissas, or one that names some rows and is zero elsewhere.
#pragma once

#include "optim/cells.h"
#include "quantize/decoding.h"

namespace lowprec {

struct Gradient {
  const float* values;
  bool is_sparse = false;
  // A sparse one has `count` rows of `width` values. Their ids ascend, and none is repeated.
  const std::int32_t* ids = nullptr;
  Index count = 0, width = 1;
  const Decoder* rounded = nullptr;  // If there is one, it stands for the `values`.

  // Returns the `n` values from `offset` on. Unless they are dense floats, they go into `piece`.
  const float* read(Index offset, int n, std::array<float, kStrip>& piece) const {
    if (rounded != nullptr) {
      rounded->read(offset, n, piece.data());
      return piece.data();
    }
    if (!is_sparse) return values + offset;
    std::fill_n(piece.begin(), n, 0.0F);
    Index row = std::lower_bound(ids, ids + count, offset / width) - ids;
    for (; row < count && ids[row] * width < offset + n; ++row) {
      const Index start = ids[row] * width, from = std::max(start, offset);
      const Index to = std::min(start + width, offset + n);
      std::copy_n(values + row * width + (from - start), to - from, &piece[from - offset]);
    }
    return piece.data();
  }
};

}  // namespace lowprec
