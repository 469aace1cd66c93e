// Finds the few values of a left operand that a tile does not read, for one run at a time.
#pragma once

#include <numeric>

#include "base/side_list.h"

namespace lowprec {

class Scattered {
 public:
  // Takes outliers in any order, whose positions are below `size`.
  void assign(const OutliersByTask& parts, Index size) {
    starts_.assign(size / kBucket + 3, 0);
    for (const auto& part : parts) {
      for (const Outlier entry : part) ++starts_[entry.position() / kBucket + 2];
    }
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
    entries_.resize(starts_.back());
    for (const auto& part : parts) {
      for (const Outlier entry : part) entries_[starts_[entry.position() / kBucket + 1]++] = entry;
    }
  }

  [[nodiscard]] bool empty() const { return entries_.empty(); }

  // Counts the outliers that `each` would look at, which include some just outside the range.
  [[nodiscard]] Index near(Index first, Index count) const {
    return starts_[(first + count - 1) / kBucket + 1] - starts_[first / kBucket];
  }

  // Calls `body(position - first, mantissa)` for those of the `count` positions from `first` on.
  template <class Body>
  void each(Index first, Index count, Body body) const {
    const Outlier* end = entries_.data() + starts_[(first + count - 1) / kBucket + 1];
    for (const Outlier* entry = entries_.data() + starts_[first / kBucket]; entry != end; ++entry) {
      const Index offset = entry->position() - first;
      if (offset >= 0 && offset < count) body(offset, entry->mantissa());
    }
  }

 private:
  static constexpr Index kBucket = 128;

  std::vector<Outlier> entries_;  // They are sorted by their position's bucket.
  std::vector<Index> starts_;
};

}  // namespace lowprec
