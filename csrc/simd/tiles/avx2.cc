// AVX2: three instructions for 32 products of bytes, and two for 16 of words.
#ifdef __x86_64__
#include "simd/tiles/x86.h"
#define LOWPREC_TARGET LOWPREC_X86("avx2")
#include "simd/tiles/tile.h"

namespace lowprec {
namespace {

struct Avx2 : Lanes<Int32x8> {
  static constexpr int kRows = 5, kVectors = 2;

  LOWPREC_TARGET static Vector bytes(Vector sums, Vector a, Vector b) {
    const auto pairs = _mm256_maddubs_epi16((__m256i)a, (__m256i)b);
    return held(sums + (Vector)_mm256_madd_epi16(pairs, _mm256_set1_epi16(1)));
  }
  LOWPREC_TARGET static Vector words(Vector sums, Vector a, Vector b) {
    return held(sums + (Vector)_mm256_madd_epi16((__m256i)a, (__m256i)b));
  }
};

}  // namespace

const Tiles kAvx2Tiles = tiles_for<Avx2>("avx2", RowBytes::kUpTo128);

}  // namespace lowprec
#endif
