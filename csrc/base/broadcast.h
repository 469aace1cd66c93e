// A tensor that broadcasts against another with four axes, but for the last. Its data may be null.
#pragma once

#include <array>

#include "base/types.h"

namespace lowprec {

template <class T>
struct Broadcast {
  const T* data;
  std::array<Index, 3> strides;

  [[nodiscard]] const T* row(Index i, Index j, Index k) const {
    return data == nullptr ? nullptr : data + i * strides[0] + j * strides[1] + k * strides[2];
  }
};

}  // namespace lowprec
