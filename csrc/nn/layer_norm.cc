#include "nn/layer_norm.h"

#include "base/buffer.h"
#include "nn/root_bytes.h"
#include "nn/rows.h"

namespace lowprec {
namespace {

// Returns room for `count` floats, which belongs to this thread.
[[gnu::noinline]] float* own_floats(Index count) {
  thread_local Buffer<float> buffer;
  return buffer.reserve(count);
}

}  // namespace

void layer_norm(const LayerNorm& norm, const float* x, const float* beta, float epsilon, float* y) {
  const Index n = norm.columns;
  const auto count = static_cast<float>(n);
  each_row(norm.rows, n, [=](auto width, Index row) {
    const float *in = x + row * n, *gamma = norm.gamma;
    float *out = y + row * n, *own = own_floats(n);
    const float mean = norm.is_centred ? sum_of(width, in, n) / count : 0;
    LOWPREC_INDEPENDENT
    for (Index i = 0; i < n; ++i) own[i] = (in[i] - mean) * (in[i] - mean);
    const float inverse = 1 / __builtin_sqrtf(sum_of(width, own, n) / count + epsilon);
    LOWPREC_INDEPENDENT
    for (Index i = 0; i < n; ++i) {
      own[i] = (in[i] - mean) * inverse;
      out[i] = own[i] * gamma[i] + beta[i];
    }
    norm.scales[2 * row] = to_root_bytes(own, n, norm.codes + row * n);
    norm.scales[2 * row + 1] = inverse;
  });
}

// With g = dy * gamma and the normalized z: dx = (g - mean(g) - z * mean(g * z)) / deviation.
void layer_norm_gradient(const LayerNorm& norm, const float* dy, float* dx, float* dgamma,
                         float* dbeta) {
  const Index n = norm.columns, per_task = rows_per_task(n);
  const auto count = static_cast<float>(n);
  std::vector<float> partial(2 * n * ceil_div(norm.rows, per_task));
  each_row(norm.rows, n, [=, partial = partial.data()](auto width, Index row) {
    const float *in = dy + row * n, *gamma = norm.gamma;
    const float step = norm.scales[2 * row], inverse = norm.scales[2 * row + 1];
    const std::int8_t* codes = norm.codes + row * n;
    float *g = dx + row * n, *z = own_floats(2 * n), *gz = z + n;
    float *for_gamma = partial + row / per_task * 2 * n, *for_beta = for_gamma + n;
    LOWPREC_INDEPENDENT
    for (Index i = 0; i < n; ++i) z[i] = from_root_byte(codes[i], step);
    LOWPREC_INDEPENDENT
    for (Index i = 0; i < n; ++i) {
      for_gamma[i] += in[i] * z[i];
      for_beta[i] += in[i];
      g[i] = in[i] * gamma[i];
      gz[i] = g[i] * z[i];
    }
    const float mean = norm.is_centred ? sum_of(width, g, n) / count : 0;
    const float slope = sum_of(width, gz, n) / count;
    LOWPREC_INDEPENDENT
    for (Index i = 0; i < n; ++i) g[i] = (g[i] - mean - z[i] * slope) * inverse;
  });
  std::vector<double> totals(2 * n);
  for (std::size_t first = 0; first < partial.size(); first += 2 * n) {
    for (Index i = 0; i < 2 * n; ++i) totals[i] += partial[first + i];
  }
  std::copy_n(totals.begin(), n, dgamma);
  std::copy_n(totals.begin() + n, n, dbeta);
}

}  // namespace lowprec
