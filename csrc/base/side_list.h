// The outliers of a tensor: the few mantissas that do not fit its type. It holds zeros in their
// places.
#pragma once

#include "base/types.h"

namespace lowprec {

// An outlier in 64 bits: its index in the flattened tensor, above its mantissa of 24 bits.
class Outlier {
 public:
  Outlier() = default;
  Outlier(Index position, std::int32_t mantissa) : bits_(position << 24 | (mantissa & 0xFFFFFF)) {}

  [[nodiscard]] Index position() const { return bits_ >> 24; }
  [[nodiscard]] std::int32_t mantissa() const {
    return static_cast<std::int32_t>(static_cast<std::uint32_t>(bits_) << 8) >> 8;
  }

 private:
  Index bits_ = 0;
};

// Outliers in the order of their positions.
struct SideList {
  const Outlier *first = nullptr, *last = nullptr;

  static SideList of(const std::vector<Outlier>& all) {
    return {all.data(), all.data() + all.size()};
  }
  [[nodiscard]] const Outlier* begin() const { return first; }
  [[nodiscard]] const Outlier* end() const { return last; }
  [[nodiscard]] bool empty() const { return first == last; }
  // Returns those of the `count` positions from `position` on.
  [[nodiscard]] SideList within(Index position, Index count) const {
    const auto before = [](Outlier one, Index at) { return one.position() < at; };
    const Outlier* start = std::lower_bound(first, last, position, before);
    return {start, std::lower_bound(start, last, position + count, before)};
  }
  // Does what `within` does, and drops them and all before them. It suits ranges that follow each
  // other.
  SideList take(Index position, Index count) {
    if (!empty() && first->position() < position) first = within(position, 0).first;
    const Outlier* const start = first;
    while (!empty() && first->position() < position + count) ++first;
    return {start, first};
  }
};

// Outliers as parallel tasks find them, with a list for each task.
using OutliersByTask = std::vector<std::vector<Outlier>>;

}  // namespace lowprec
