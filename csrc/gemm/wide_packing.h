// Packs whole blocks of 64 bytes with AVX-512, where each term keeps its width.
#pragma once

#include <utility>

#include "gemm/packing.h"
#include "simd/vectors.h"

#if defined(__clang__) || __GNUC__ >= 12
#define LOWPREC_SHUFFLE(type, a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define LOWPREC_SHUFFLE(type, a, b, ...) __builtin_shuffle(a, b, type{__VA_ARGS__})
#endif

namespace lowprec::wide {

constexpr Index kBytes = 64, kGroups = kBytes / 4;

template <class T>
using Vector = typename VectorOf<T, kBytes / sizeof(T)>::Type;
using Groups = Vector<std::uint32_t>;

// Within each part of `kPart` lanes, interleaves one half of the lanes of `a` with those of `b`.
template <class T, int kPart, int kHalf, int... kLane>
Groups zip(Groups a, Groups b, std::integer_sequence<int, kLane...> /*lanes*/) {
  return (Groups)LOWPREC_SHUFFLE(Vector<T>, (Vector<T>)a, (Vector<T>)b,
                                 (kLane - kLane % kPart + kHalf * kPart / 2 + kLane % kPart / 2 +
                                  kLane % 2 * int{sizeof...(kLane)})...);
}

template <class T, int kPart, int kHalf>
Groups zip(Groups a, Groups b) {
  return zip<T, kPart, kHalf>(a, b, std::make_integer_sequence<int, kBytes / sizeof(T)>{});
}

inline Groups groups_at(const std::int8_t* bytes) { return (Groups)load<kBytes>(bytes); }

// Writes the groups of 64 neighbouring columns, from the lines of their four terms. The bits of
// `flipped` change in each group. Each 16 columns go `block` groups further on.
inline void interleave(const std::int8_t* from, const Index* terms, std::uint32_t flipped,
                       std::uint32_t* to, Index block) {
  Groups lines[4];
  for (int t = 0; t < 4; ++t) {
    const Groups line = groups_at(from + terms[t]) ^ flipped;
    // The quick shuffles stay within quarters of a vector, so each quarter gets its columns first.
    lines[t] =
        LOWPREC_SHUFFLE(Groups, line, line, 0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15);
  }
  const Groups first[] = {zip<std::int8_t, 16, 0>(lines[0], lines[1]),
                          zip<std::int8_t, 16, 1>(lines[0], lines[1])};
  const Groups second[] = {zip<std::int8_t, 16, 0>(lines[2], lines[3]),
                           zip<std::int8_t, 16, 1>(lines[2], lines[3])};
  for (Index half = 0; half < 2; ++half, to += 2 * block) {
    store(to, zip<std::int16_t, 8, 0>(first[half], second[half]));
    store(to + block, zip<std::int16_t, 8, 1>(first[half], second[half]));
  }
}

// Writes 16 groups that lie side by side, for each of 16 columns that are `stride` bytes apart.
inline void transpose(const std::int8_t* from, Index stride, std::uint32_t* to, Index to_stride) {
  Groups lines[kGroups], next[kGroups];
#pragma GCC unroll 16
  for (Index c = 0; c < kGroups; ++c) lines[c] = groups_at(from + c * stride);
#pragma GCC unroll 4
  for (int round = 0; round < 4; ++round) {
#pragma GCC unroll 8
    for (Index i = 0; i < kGroups / 2; ++i) {
      next[2 * i] = zip<std::uint32_t, kGroups, 0>(lines[i], lines[i + kGroups / 2]);
      next[2 * i + 1] = zip<std::uint32_t, kGroups, 1>(lines[i], lines[i + kGroups / 2]);
    }
#pragma GCC unroll 16
    for (Index i = 0; i < kGroups; ++i) lines[i] = next[i];
  }
#pragma GCC unroll 16
  for (Index g = 0; g < kGroups; ++g) store(to + g * to_stride, lines[g]);
}

inline bool is_in_use() { return lanes_in_use == kGroups; }

// Compiles `body`, which may call the functions above, for AVX-512. It runs only if that is in use.
template <class Body>
void run(const Body& body) {
  vectorized([&](auto width) {
    if constexpr (width() == kGroups) body();
  });
}

}  // namespace lowprec::wide
