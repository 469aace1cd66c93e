// AVX-512 VNNI: one instruction for 64 products of bytes, or for 32 of words.
#ifdef __x86_64__
#include "simd/tiles/x86.h"
#define LOWPREC_TARGET LOWPREC_X86("avx512f,avx512bw,avx512vnni")
#include "simd/tiles/tile.h"

namespace lowprec {
namespace {

struct Vnni512 : Lanes<Int32x16> {
  static constexpr int kRows = 6, kVectors = 4;

  LOWPREC_TARGET static Vector bytes(Vector sums, Vector a, Vector b) {
    return held((Vector)_mm512_dpbusd_epi32((__m512i)sums, (__m512i)a, (__m512i)b));
  }
  LOWPREC_TARGET static Vector words(Vector sums, Vector a, Vector b) {
    return held((Vector)_mm512_dpwssd_epi32((__m512i)sums, (__m512i)a, (__m512i)b));
  }
};

}  // namespace

const Tiles kVnni512Tiles = tiles_for<Vnni512>("vnni512", RowBytes::kUnsigned);

}  // namespace lowprec
#endif
