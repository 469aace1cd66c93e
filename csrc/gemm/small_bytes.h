// Lets signed bytes use a tile whose rows are unsigned, and whose pairs of products have 16 bits.
//
// An exponent follows the largest value, so most mantissas are within a limit of 64 or more. The
// others are replaced by zeros and listed, to be added to the sums afterwards. Then all are raised
// by the limit.
#pragma once

#include "gemm/packing.h"
#include "gemm/scattered.h"

namespace lowprec {

class SmallBytes {
 public:
  static constexpr int kLeastLimit = 64;  // This limit is safe beside any other operand.

  // Returns the highest limit at which no pair of products with `other` saturates.
  static int limit_beside(Mantissas other);
  // Estimates the share of values beyond `limit` from a sample. A wrong estimate costs time, but
  // changes no result.
  static double share_beyond(int limit, Mantissas values);

  // Lists those beyond `limit` and rewrites `data`, whose size is a multiple of 16. A run's groups
  // are `step` bytes apart, which is a power of two.
  void extract(std::uint8_t* data, Index size, Index step, int limit);

  [[nodiscard]] int limit() const { return limit_; }

  // Calls `body(term, value)` for those in the run of `groups` groups from the byte `first`.
  template <class Body>
  void in_run(Index first, Index groups, Body body) const {
    beyond_.each(key_of(first), 4 * groups, body);
  }

 private:
  // Numbers the bytes so that the terms of a run have consecutive keys.
  [[nodiscard]] Index key_of(Index byte) const {
    const Index within = byte & ((Index{1} << shift_) - 1);
    return ((within >> 2) * steps_ + (byte >> shift_)) * 4 + (within & 3);
  }

  int shift_ = 2, limit_ = kLeastLimit;
  Index steps_ = 0;
  Scattered beyond_;
};

}  // namespace lowprec
