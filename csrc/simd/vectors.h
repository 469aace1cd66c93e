// Compiles a loop once for each vector width, and runs the widest version that is in use.
//
// A loop is plain C++ in a lambda, and gives the same bits at every width.
#pragma once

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

// Asks the L2 cache for the memory so many bytes on, which may lie beyond the array.
inline void prefetch(const void* data, Index bytes) {
  // NOLINTNEXTLINE(performance-no-int-to-ptr): a pointer may not go past its array's end.
  __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<std::uintptr_t>(data) + bytes),
                     0, 2);
}

// Converts a vector's worth of values to a wider type. GCC does that in parts or lane by lane, so
// x86 has overloads below.
template <int kCount, class T, class Vector>
void widen(Width<kCount> /*count*/, const T* from, Vector& to) {
  to = __builtin_convertvector(load<kCount>(from), Vector);
}

// `flatten` inlines the loop and all that it calls, which compiles them for the instruction set.
#if defined(__x86_64__) && !defined(LOWPREC_WITHOUT_AVX2)
#define LOWPREC_AVX2 __attribute__((target("avx2"), flatten))
LOWPREC_AVX2 inline void widen(Width<8> /*count*/, const std::int8_t* from, Integers<8>& to) {
  to = (Integers<8>)_mm256_cvtepi8_epi32(_mm_loadu_si64(from));
}
LOWPREC_AVX2 inline void widen(Width<8> /*count*/, const std::int16_t* from, Integers<8>& to) {
  to = (Integers<8>)_mm256_cvtepi16_epi32((__m128i)load<8>(from));
}
LOWPREC_AVX2 inline void widen(Width<4> /*count*/, const std::int32_t* from, Doubles<4>& to) {
  to = _mm256_cvtepi32_pd((__m128i)load<4>(from));
}
LOWPREC_AVX2 inline void widen(Width<4> /*count*/, const float* from, Doubles<4>& to) {
  to = _mm256_cvtps_pd(load<4>(from));
}
#else
#define LOWPREC_AVX2
#endif
#if defined(__x86_64__) && !defined(LOWPREC_WITHOUT_AVX512)
#define LOWPREC_AVX512 __attribute__((target("avx512f,avx512bw,avx512dq,avx512vl"), flatten))
LOWPREC_AVX512 inline void widen(Width<16> /*count*/, const std::int8_t* from, Integers<16>& to) {
  to = (Integers<16>)_mm512_maskz_cvtepi8_epi32(0xFFFF, (__m128i)load<16>(from));
}
LOWPREC_AVX512 inline void widen(Width<16> /*count*/, const std::int16_t* from, Integers<16>& to) {
  to = (Integers<16>)_mm512_maskz_cvtepi16_epi32(0xFFFF, (__m256i)load<16>(from));
}
LOWPREC_AVX512 inline void widen(Width<8> /*count*/, const std::int32_t* from, Doubles<8>& to) {
  to = _mm512_maskz_cvtepi32_pd(0xFF, (__m256i)load<8>(from));
}
LOWPREC_AVX512 inline void widen(Width<8> /*count*/, const float* from, Doubles<8>& to) {
  to = _mm512_maskz_cvtps_pd(0xFF, load<8>(from));
}
#else
#define LOWPREC_AVX512
#endif

// Turns a comparison of 128-bit vectors of bytes or words into a bit for each lane.
template <class Marks>
std::uint64_t as_bits(Marks marks) {
#ifdef __x86_64__
  const auto all = (__m128i)marks;
  return _mm_movemask_epi8(sizeof marks[0] == 1 ? all : _mm_packs_epi16(all, __m128i{}));
#else
  std::uint64_t bits = 0;
  if (bit_cast<unsigned __int128>(marks) == 0) return bits;
  for (std::size_t i = 0; i < sizeof marks / sizeof marks[0]; ++i) bits |= (marks[i] & 1U) << i;
  return bits;
#endif
}

// Marks which of 64 integers have the magnitude `limit`, with a bit for each.
template <int kLanes, class T>
std::uint64_t marks_of(Width<kLanes> /*width*/, const T* values, T limit) {
  constexpr int kCount = 16 / sizeof(T);
  std::uint64_t marks = 0;
  for (int i = 0; i < 64; i += kCount) {
    const auto some = load<kCount>(values + i);
    marks |= as_bits((some == limit) | (some == static_cast<T>(-limit))) << i;
  }
  return marks;
}
#if defined(__x86_64__) && !defined(LOWPREC_WITHOUT_AVX512)
LOWPREC_AVX512 inline std::uint64_t marks_of(Width<16> /*width*/, const std::int8_t* values,
                                             std::int8_t limit) {
  return _mm512_cmpeq_epi8_mask(_mm512_abs_epi8(_mm512_loadu_si512(values)),
                                _mm512_set1_epi8(limit));
}
#endif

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
