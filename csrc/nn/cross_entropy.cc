#include "nn/cross_entropy.h"

#include <cmath>

#include "nn/functions.h"
#include "nn/rows.h"
#include "simd/reductions.h"

namespace lowprec {

void cross_entropy(const CrossEntropy& how, float* losses, std::int64_t* best) {
  const Index n = how.classes;
  each_row(how.rows, n, [=](auto width, Index row) {
    const float *logits = how.logits + row * n, largest = largest_of(logits, n);
    double sum = 0;
    Index found = -1;
    for (Index first = 0; first < n; first += kStrip) {
      std::array<float, kStrip> terms;
      const Index count = std::min<Index>(kStrip, n - first);
      for (Index i = 0; i < count; ++i) terms[i] = decay(largest - logits[first + i]);
      sum += sum_of(width, terms.data(), count);
      if (found >= 0) continue;
      int from_the_end = 0;
      for (int i = 0, size = static_cast<int>(count); i < size; ++i)
        from_the_end = std::max(from_the_end, (size - i) & -int{logits[first + i] == largest});
      if (from_the_end > 0) found = first + count - from_the_end;
    }
    best[row] = std::max<Index>(found, 0);  // A NaN equals nothing.
    how.scales[2 * row] = largest;
    how.scales[2 * row + 1] = static_cast<float>(sum);
    losses[row] = static_cast<float>(std::log(sum) + (double{largest} - logits[how.labels[row]]));
  });
}

void cross_entropy_gradient(const CrossEntropy& how, const float* dlosses, float* dlogits) {
  const Index n = how.classes;
  each_row(how.rows, n, [=](auto /*width*/, Index row) {
    const float *logits = how.logits + row * n, largest = how.scales[2 * row];
    const float inverse = 1 / how.scales[2 * row + 1], factor = dlosses[row] * inverse;
    const bool has_label = how.labels[row] >= 0 && how.labels[row] < n;
    const float right = has_label ? decay(largest - logits[how.labels[row]]) * inverse : 0;
    float* const out = dlogits + row * n;
    LOWPREC_INDEPENDENT
    for (Index i = 0; i < n; ++i) out[i] = decay(largest - logits[i]) * factor;
    if (has_label) out[how.labels[row]] = (right - 1) * dlosses[row];
  });
}

}  // namespace lowprec
