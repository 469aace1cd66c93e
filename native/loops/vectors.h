// Vectors for the few loops that a compiler does not vectorize well by itself.
#pragma once

#include "loops.h"

namespace lowprec::LOWPREC_WIDTH {

template <class T, int kCount>
struct VectorOf {
  // An alias template would lose the attributes.
  typedef T Type __attribute__((vector_size(kCount * sizeof(T)), aligned(1), may_alias));  // NOLINT
};

template <int kCount, class T>
LOWPREC_TARGET typename VectorOf<T, kCount>::Type load(const T* from) {
  return *reinterpret_cast<const typename VectorOf<T, kCount>::Type*>(from);
}

template <class T, class Vector>
LOWPREC_TARGET void store(T* to, Vector values) {
  std::memcpy(to, &values, sizeof values);
}

constexpr int kLanes = LOWPREC_LANES;
using Integers = VectorOf<std::int32_t, kLanes>::Type;
using Floats = VectorOf<float, kLanes>::Type;

LOWPREC_TARGET inline Integers widened(const std::int8_t* from) {
#ifdef LOWPREC_WIDEN
  return (Integers)LOWPREC_WIDEN(from);
#else
  return __builtin_convertvector(load<kLanes>(from), Integers);
#endif
}

}  // namespace lowprec::LOWPREC_WIDTH
