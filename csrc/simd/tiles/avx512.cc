// AVX-512 without VNNI: the instructions of AVX2, twice as wide.
#ifdef __x86_64__
#include "simd/tiles/x86.h"
#define LOWPREC_TARGET LOWPREC_X86("avx512f,avx512bw")
#include "simd/tiles/tile.h"

namespace lowprec {
namespace {

struct Avx512 : Lanes<Int32x16> {
  static constexpr int kRows = 6, kVectors = 4;

  LOWPREC_TARGET static Vector bytes(Vector sums, Vector a, Vector b) {
    const auto pairs = _mm512_maddubs_epi16((__m512i)a, (__m512i)b);
    return held(sums + (Vector)_mm512_madd_epi16(pairs, _mm512_set1_epi16(1)));
  }
  LOWPREC_TARGET static Vector words(Vector sums, Vector a, Vector b) {
    return held(sums + (Vector)_mm512_madd_epi16((__m512i)a, (__m512i)b));
  }
};

}  // namespace

const Tiles kAvx512Tiles = tiles_for<Avx512>("avx512", RowBytes::kUpTo128);

}  // namespace lowprec
#endif
