// AVX-VNNI: one instruction for 32 products of bytes, or for 16 of words.
#ifdef __x86_64__
#include "simd/tiles/x86.h"
#define LOWPREC_TARGET LOWPREC_X86("avx2,avxvnni")
#include "simd/tiles/tile.h"

namespace lowprec {
namespace {

struct Vnni256 : Lanes<Int32x8> {
  static constexpr int kRows = 6, kVectors = 2;

  LOWPREC_TARGET static Vector bytes(Vector sums, Vector a, Vector b) {
    return held((Vector)_mm256_dpbusd_epi32((__m256i)sums, (__m256i)a, (__m256i)b));
  }
  LOWPREC_TARGET static Vector words(Vector sums, Vector a, Vector b) {
    return held((Vector)_mm256_dpwssd_epi32((__m256i)sums, (__m256i)a, (__m256i)b));
  }
};

}  // namespace

const Tiles kVnni256Tiles = tiles_for<Vnni256>("vnni256", RowBytes::kUnsigned);

}  // namespace lowprec
#endif
