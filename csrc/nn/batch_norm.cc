#include "nn/batch_norm.h"

#include <cmath>

#include "quantize/loops.h"

namespace lowprec {
namespace {

double inverse_deviation(float variance, float epsilon) {
  return 1 / std::sqrt(double{variance} + epsilon);
}

}  // namespace

void batch_norm(const float* x, Index pixels, Index channels, const float* gamma, const float* beta,
                float epsilon, float* y, Statistics out) {
  const Strips strips({1, pixels, channels});
  // Moments about a rough mean lose no digits, however far the values lie from zero.
  const Index few = std::min<Index>(pixels, 7);
  const auto origins = strips.table([&](Index c) {
    double sum = 0;
    for (Index i = 0; i < few; ++i) sum += x[(pixels * (2 * i + 1) / (2 * few)) * channels + c];
    return static_cast<float>(sum / static_cast<double>(few));
  });
  ChannelSums sums(strips), squares(strips), reaches(strips);
  strips.sweep([&](const Strip& s) {
    const float *values = x + s.offset, *origin = &origins[s.channel];
    float *sum = sums.of(s), *square = squares.of(s), *reach = reaches.of(s);
    each_value(s.size, [=](int i) {
      const float distance = values[i] - origin[i], size = __builtin_fabsf(distance);
      sum[i] += distance;
      square[i] += distance * distance;
      reach[i] = size > reach[i] ? size : reach[i];
    });
  });
  const auto first = sums.totals(), second = squares.totals();
  const auto farthest = reaches.totals([](double a, double b) { return std::max(a, b); });
  const auto count = static_cast<double>(pixels);
  for (Index c = 0; c < channels; ++c) {
    const double shift = first[c] / count;
    out.mean[c] = static_cast<float>(origins[c] + shift);
    out.variance[c] = static_cast<float>(std::max(second[c] / count - shift * shift, 0.0));
    out.step[c] = static_cast<float>(std::max((farthest[c] + std::abs(shift)) / 32767, 1e-30));
  }
  const auto means = strips.table([&](Index c) { return out.mean[c]; });
  const auto gains = strips.table([&](Index c) {
    return static_cast<float>(gamma[c] * inverse_deviation(out.variance[c], epsilon));
  });
  const auto offsets = strips.table([&](Index c) { return beta[c]; });
  const auto inverse_steps = strips.table([&](Index c) { return 1 / out.step[c]; });
  strips.sweep([&](const Strip& s) {
    const float *mean = &means[s.channel], *gain = &gains[s.channel];
    const float *offset = &offsets[s.channel], *inverse_step = &inverse_steps[s.channel];
    each_value(s.size, [=, at = s.offset](int i) {
      const float centred = x[at + i] - mean[i];
      y[at + i] = centred * gain[i] + offset[i];
      const float steps = nearest(clip(centred * inverse_step[i], 32767));
      out.kept[at + i] = static_cast<std::int16_t>(static_cast<std::int32_t>(steps));
    });
  });
}

// With n = (x - mean) / deviation: dx = gamma / deviation * (dy - mean(dy) - n * mean(dy * n)).
void batch_norm_gradient(const float* dy, Index pixels, Index channels, const float* gamma,
                         float epsilon, Statistics found, BatchNormGradients out) {
  const Strips strips({1, pixels, channels});
  ChannelSums sums(strips), products(strips);
  strips.sweep([&](const Strip& s) {
    each_value(s.size, [=, at = s.offset, sum = sums.of(s), product = products.of(s)](int i) {
      sum[i] += dy[at + i];
      product[i] += dy[at + i] * static_cast<float>(found.kept[at + i]);
    });
  });
  const auto first = sums.totals(), second = products.totals();
  const auto count = static_cast<double>(pixels);
  const auto inverse = [&](Index c) { return inverse_deviation(found.variance[c], epsilon); };
  for (Index c = 0; c < channels; ++c) {
    out.dbeta[c] = static_cast<float>(first[c]);
    out.dgamma[c] = static_cast<float>(second[c] * found.step[c] * inverse(c));
  }
  const auto means = strips.table([&](Index c) { return static_cast<float>(first[c] / count); });
  const auto slopes = strips.table([&](Index c) {
    return static_cast<float>(out.dgamma[c] / count * found.step[c] * inverse(c));
  });
  const auto gains =
      strips.table([&](Index c) { return static_cast<float>(gamma[c] * inverse(c)); });
  strips.sweep([&](const Strip& s) {
    const float *mean = &means[s.channel], *slope = &slopes[s.channel], *gain = &gains[s.channel];
    each_value(s.size, [=, at = s.offset](int i) {
      const auto kept = static_cast<float>(found.kept[at + i]);
      out.dx[at + i] = (dy[at + i] - mean[i] - kept * slope[i]) * gain[i];
    });
  });
}

}  // namespace lowprec
