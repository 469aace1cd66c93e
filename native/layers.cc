#include "layers.h"

#include <cmath>

#include "cpu.h"
#include "strips.h"
#include "threads.h"

namespace lowprec {
namespace {

// Calls `body(from, to, place of the flags)` on whole blocks. The last is filled with zeros.
template <class Body>
void in_flag_blocks(const float* x, Index size, float* y, Body body) {
  constexpr Index kPerTask = 64;
  const Index blocks = size / kFlagBlock, rest = size % kFlagBlock;
  parallel_for(ceil_div(blocks, kPerTask), [&](Index task, int /*slot*/) {
    for (Index i = task * kPerTask; i < std::min(blocks, (task + 1) * kPerTask); ++i) {
      body(x + i * kFlagBlock, y + i * kFlagBlock, i * kFlagBlock / 8);
    }
  });
  if (rest == 0) return;
  std::array<float, kFlagBlock> last{};
  std::copy_n(x + size - rest, rest, last.begin());
  body(last.data(), last.data(), blocks * kFlagBlock / 8);
  std::copy_n(last.begin(), rest, y + size - rest);
}

double inverse_deviation(float variance, float epsilon) {
  return 1 / std::sqrt(double{variance} + epsilon);
}

}  // namespace

void relu(const float* x, Index size, std::optional<float> cap, float* y, std::uint8_t* flags) {
  const float limit = cap.value_or(NAN);  // No value compares as above NaN, not even infinity.
  in_flag_blocks(x, size, y, [&](const float* from, float* to, Index at) {
    loops().relu(from, limit, to, flags + at);
  });
}

void relu_gradient(const float* dy, Index size, const std::uint8_t* flags, float* dx) {
  in_flag_blocks(dy, size, dx, [&](const float* from, float* to, Index at) {
    loops().where_flagged(from, flags + at, to);
  });
}

void normalize(const float* x, Index pixels, Index channels, const float* gamma, const float* beta,
               float epsilon, float* y, Statistics out) {
  const Strips strips({1, pixels, channels});
  // Moments about a rough mean lose no digits, however far the values lie from zero.
  const Index few = std::min<Index>(pixels, 7);
  const auto origins = strips.table([&](Index c) {
    double sum = 0;
    for (Index i = 0; i < few; ++i) sum += x[(pixels * (2 * i + 1) / (2 * few)) * channels + c];
    return static_cast<float>(sum / static_cast<double>(few));
  });
  ChannelSums sums(strips), squares(strips), reach(strips);
  strips.sweep([&](const Strip& s) {
    loops().moments(x + s.offset, &origins[s.channel], {sums.of(s), squares.of(s), reach.of(s)},
                    s.size);
  });
  const auto first = sums.totals(), second = squares.totals();
  const auto farthest = reach.totals([](double a, double b) { return std::max(a, b); });
  const auto count = static_cast<double>(pixels);
  for (Index c = 0; c < channels; ++c) {
    const double shift = first[c] / count;
    out.mean[c] = static_cast<float>(origins[c] + shift);
    out.variance[c] = static_cast<float>(std::max(second[c] / count - shift * shift, 0.0));
    out.step[c] = static_cast<float>(std::max((farthest[c] + std::abs(shift)) / 32767, 1e-30));
  }
  const auto mean = strips.table([&](Index c) { return out.mean[c]; });
  const auto gain = strips.table([&](Index c) {
    return static_cast<float>(gamma[c] * inverse_deviation(out.variance[c], epsilon));
  });
  const auto offset = strips.table([&](Index c) { return beta[c]; });
  const auto to_kept = strips.table([&](Index c) { return 1 / out.step[c]; });
  strips.sweep([&](const Strip& s) {
    const Normalizing how = {&mean[s.channel], &gain[s.channel], &offset[s.channel],
                             &to_kept[s.channel]};
    loops().normalize(x + s.offset, how, y + s.offset, out.kept + s.offset, s.size);
  });
}

// With n = (x - mean) / deviation: dx = gamma / deviation * (dy - mean(dy) - n * mean(dy * n)).
void normalize_gradient(const float* dy, Index pixels, Index channels, const float* gamma,
                        float epsilon, Kept kept, NormalizeGradients out) {
  const Strips strips({1, pixels, channels});
  ChannelSums sums(strips), products(strips);
  strips.sweep([&](const Strip& s) {
    loops().correlate(dy + s.offset, kept.values + s.offset, sums.of(s), products.of(s), s.size);
  });
  const auto first = sums.totals(), second = products.totals();
  const auto count = static_cast<double>(pixels);
  const auto inverse = [&](Index c) { return inverse_deviation(kept.variance[c], epsilon); };
  for (Index c = 0; c < channels; ++c) {
    out.dbeta[c] = static_cast<float>(first[c]);
    out.dgamma[c] = static_cast<float>(second[c] * kept.step[c] * inverse(c));
  }
  const auto mean = strips.table([&](Index c) { return static_cast<float>(first[c] / count); });
  const auto slope = strips.table([&](Index c) {
    return static_cast<float>(out.dgamma[c] / count * kept.step[c] * inverse(c));
  });
  const auto gain =
      strips.table([&](Index c) { return static_cast<float>(gamma[c] * inverse(c)); });
  strips.sweep([&](const Strip& s) {
    const Denormalizing how = {&mean[s.channel], &slope[s.channel], &gain[s.channel]};
    loops().denormalize(dy + s.offset, kept.values + s.offset, how, out.dx + s.offset, s.size);
  });
}

}  // namespace lowprec
