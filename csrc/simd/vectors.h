// Compiles a loop once for each vector width, and runs the widest version that is in use.
//
// A loop is plain C++ in a lambda, and gives the same bits at every width.
#pragma once

#include <array>
#include <utility>

#include "base/types.h"

#ifdef __x86_64__
#include <immintrin.h>
#endif

// Tells the compiler that no turn of the next loop reads what another turn writes, so that it
// vectorizes the loop. The loop may still work in place.
#ifdef __clang__
#define LOWPREC_INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#else
#define LOWPREC_INDEPENDENT _Pragma("GCC ivdep")
#endif

#if defined(__clang__) || __GNUC__ >= 12
#define LOWPREC_SHUFFLE(type, a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define LOWPREC_SHUFFLE(type, a, b, ...) __builtin_shuffle(a, b, type{__VA_ARGS__})
#endif

namespace lowprec {

// The number of floats in a vector. `use` in simd/cpu.h sets it.
inline int lanes_in_use = 4;

template <int kLanes>
using Width = std::integral_constant<int, kLanes>;

// The few loops that a compiler does not vectorize well by itself are written with these vectors.
template <class T, int kCount>
struct VectorOf {
  // An alias template would lose the attributes.
  typedef T Type __attribute__((vector_size(kCount * sizeof(T)), aligned(1), may_alias));  // NOLINT
};

template <int kCount>
using Integers = typename VectorOf<std::int32_t, kCount>::Type;

template <int kCount>
using Doubles = typename VectorOf<double, kCount>::Type;

template <int kCount, class T>
typename VectorOf<T, kCount>::Type load(const T* from) {
  return *reinterpret_cast<const typename VectorOf<T, kCount>::Type*>(from);
}

template <class T, class Vector>
void store(T* to, Vector values) {
  std::memcpy(to, &values, sizeof values);
}

// Converts bytes to 32-bit integers. GCC does that lane by lane, so x86 has overloads below.
template <int kCount>
void widen(Width<kCount> /*count*/, const std::int8_t* from, Integers<kCount>& to) {
  to = __builtin_convertvector(load<kCount>(from), Integers<kCount>);
}

// `flatten` inlines the loop and all that it calls, which compiles them for the instruction set.
#if defined(__x86_64__) && !defined(LOWPREC_WITHOUT_AVX2)
#define LOWPREC_AVX2 __attribute__((target("avx2"), flatten))
LOWPREC_AVX2 inline void widen(Width<8> /*count*/, const std::int8_t* from, Integers<8>& to) {
  to = (Integers<8>)_mm256_cvtepi8_epi32(_mm_loadu_si64(from));
}
#else
#define LOWPREC_AVX2
#endif
#if defined(__x86_64__) && !defined(LOWPREC_WITHOUT_AVX512)
#define LOWPREC_AVX512 __attribute__((target("avx512f,avx512bw,avx512dq,avx512vl"), flatten))
LOWPREC_AVX512 inline void widen(Width<16> /*count*/, const std::int8_t* from, Integers<16>& to) {
  to = (Integers<16>)_mm512_maskz_cvtepi8_epi32(0xFFFF, (__m128i)load<16>(from));
}
#else
#define LOWPREC_AVX512
#endif

// Loads values of any type as doubles.
template <int kCount, class T>
Doubles<kCount> as_doubles(const T* from) {
  if constexpr (std::is_same_v<T, std::int8_t>) {
    Integers<kCount> wide;
    widen(Width<kCount>{}, from, wide);
    return __builtin_convertvector(wide, Doubles<kCount>);
  } else {
    return __builtin_convertvector(load<kCount>(from), Doubles<kCount>);
  }
}

// Interleaves the lanes of `a` and `b` from lane `kFirst` on.
template <int kCount, int kFirst, int... kLane>
Doubles<kCount> zipped(Doubles<kCount> a, Doubles<kCount> b, std::integer_sequence<int, kLane...>) {
  using Indices [[maybe_unused]] = typename VectorOf<std::int64_t, kCount>::Type;
  return LOWPREC_SHUFFLE(Indices, a, b, (kFirst + kLane / 2 + kLane % 2 * kCount)...);
}

// Transposes a square of `kCount` by `kCount` doubles.
template <int kCount>
void transpose(const double* from, Index from_stride, double* to, Index to_stride) {
  constexpr auto kLanes = std::make_integer_sequence<int, kCount>{};
  constexpr Index kHalf = kCount / 2;
  Doubles<kCount> lines[kCount], next[kCount];
#pragma GCC unroll 8
  for (Index i = 0; i < kCount; ++i) lines[i] = load<kCount>(from + i * from_stride);
#pragma GCC unroll 3
  for (int done = 1; done < kCount; done *= 2) {
#pragma GCC unroll 4
    for (Index i = 0; i < kHalf; ++i) {
      next[2 * i] = zipped<kCount, 0>(lines[i], lines[i + kHalf], kLanes);
      next[2 * i + 1] = zipped<kCount, kHalf>(lines[i], lines[i + kHalf], kLanes);
    }
#pragma GCC unroll 8
    for (Index i = 0; i < kCount; ++i) lines[i] = next[i];
  }
#pragma GCC unroll 8
  for (Index i = 0; i < kCount; ++i) store(to + i * to_stride, lines[i]);
}

// Gathers 64 bytes that are 0 or 1 into the bits of a word, the first in the lowest.
inline std::uint64_t as_bits(const std::uint8_t* flags) {
  std::uint64_t bits = 0;
  for (Index i = 0; i < 8; ++i) {
    std::uint64_t eight = 0;
    std::memcpy(&eight, flags + 8 * i, sizeof eight);
    bits |= (eight * 0x0102040810204080) >> 56 << (8 * i);
  }
  return bits;
}

// Each runs a copy of the loop, whose captures the compiler can then keep in registers.
template <class Loop>
LOWPREC_AVX2 auto with_avx2(const Loop& loop) {
  return Loop(loop)(Width<8>{});
}

template <class Loop>
LOWPREC_AVX512 auto with_avx512(const Loop& loop) {
  return Loop(loop)(Width<16>{});
}

// Returns `loop(Width<lanes>{})`. The loop should capture by value: a store through a pointer might
// change what it has captured by reference, and that keeps the compiler from vectorizing it.
template <class Loop>
auto vectorized(const Loop& loop) {
#ifdef __x86_64__
  if (lanes_in_use == 16) return with_avx512(loop);
  if (lanes_in_use == 8) return with_avx2(loop);
#endif
  return Loop(loop)(Width<4>{});
}

// Calls `body(i)` for each `i` below `count`, in a vectorized loop whose turns are independent.
template <class Count, class Body>
void each_value(Count count, const Body& body) {
  vectorized([count, &body](auto /*width*/) {
    const Body own = body;
    LOWPREC_INDEPENDENT
    for (Count i = 0; i < count; ++i) own(i);
  });
}

}  // namespace lowprec
