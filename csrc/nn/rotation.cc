#include "nn/rotation.h"

#include "nn/rows.h"

namespace lowprec {

void rotate(const Rotation& how, const float* x, float* y) {
  const Index middle = how.dims[1], inner = how.dims[2], depth = how.dims[3], half = depth / 2;
  const float sign = how.is_transposed ? 1 : -1;
  const Index for_first = how.is_transposed ? half : 0, for_second = half - for_first;
  each_row(how.dims[0] * middle, inner * depth, [=](auto /*width*/, Index row) {
    const Index i = row / middle, j = row % middle;
    for (Index k = 0, at = row * inner * depth; k < inner; ++k, at += depth) {
      const float *cosines = how.cosines.row(i, j, k), *sines = how.sines.row(i, j, k);
      LOWPREC_INDEPENDENT
      for (Index c = 0; c < half; ++c) {
        const float first = x[at + c], second = x[at + half + c];
        y[at + c] = first * cosines[c] + sign * second * sines[for_first + c];
        y[at + half + c] = second * cosines[half + c] - sign * first * sines[for_second + c];
      }
    }
  });
}

}  // namespace lowprec
