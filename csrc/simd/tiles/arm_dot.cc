// Arm's dot product: one instruction for 16 products of signed bytes.
#ifdef __aarch64__
#include <arm_neon.h>
#ifdef __clang__
#define LOWPREC_TARGET __attribute__((target("dotprod")))
#else
#define LOWPREC_TARGET __attribute__((target("arch=armv8.2-a+dotprod")))
#endif
#include "simd/tiles/tile.h"

namespace lowprec {
namespace {

struct Dot : Lanes<Int32x4> {
  static constexpr int kRows = 5, kVectors = 4;

  LOWPREC_TARGET static Vector bytes(Vector sums, Vector a, Vector b) {
    return (Vector)vdotq_s32((int32x4_t)sums, (int8x16_t)a, (int8x16_t)b);
  }
  LOWPREC_TARGET static Vector words(Vector sums, Vector a, Vector b) {
    const int32x4_t low = vmull_s16(vget_low_s16((int16x8_t)a), vget_low_s16((int16x8_t)b));
    return sums + (Vector)vpaddq_s32(low, vmull_high_s16((int16x8_t)a, (int16x8_t)b));
  }
};

}  // namespace

const Tiles kDotTiles = tiles_for<Dot>("arm-dot", RowBytes::kSigned);

}  // namespace lowprec
#endif
