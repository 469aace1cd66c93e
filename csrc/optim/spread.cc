// Spreads an accumulator evenly within half a step of its weights, as `spread_start` does in
// tf_lowprec/updates/lazy.py.
#include <atomic>
#include <cmath>

#include "optim/update.h"
#include "quantize/loops.h"
#include "quantize/rounding.h"

namespace lowprec {
namespace {

constexpr std::int32_t kPrime = 65521, kPeriod = 65536;
using Floats = std::array<float, kStrip>;

// Returns the bits of `x` as a signed number, modulo the prime. Rounding may give -0 or 0,
// depending on the compiler, and both count as 0.
std::uint32_t digit_of(float x) {
  constexpr std::uint32_t kOfSign = kPrime - (1U << 31) % kPrime;
  const auto size = static_cast<std::uint32_t>(magnitude(x));
  const std::uint32_t is_negative = (bit_cast<std::uint32_t>(x) & (0 - size)) >> 31;
  return (size + is_negative * kOfSign) % kPrime;
}

}  // namespace

void follow_steps(const Variable& v) {
  for (Index i = 0; i < v.shape.groups(v.per); ++i) {
    const Index finer = Index{v.weight.exponents[i]} - (v.accumulator.bits - 1);
    v.accumulator.exponents[i] = static_cast<std::int32_t>(finer);
  }
}

// No float copy is kept: each sweep reads its strips anew.
void spread(const Variable& v) {
  const Strips strips(v.shape);
  const Exponents old = {v.weight.exponents, v.shape.groups(v.per)};
  const ByGroup old_steps(strips, v.per,
                          [&](Index i) { return old.data != nullptr ? old.step(i) : 1; });
  const auto read = [&](const Strip& s, Floats& theta) {
    std::fill_n(theta.begin(), s.size, 0.0F);
    add_strip(v.weight.values.from(s.offset).values(), theta.data(), s.size);
    const float all = old_steps.all(s), *each = old_steps.each(s);
    each_value(s.size, [=, theta = theta.data()](int i) { theta[i] *= all * each[i]; });
  };

  Tops tops(strips, v.per);
  strips.sweep([&](const Strip& s) {
    Floats theta;
    read(s, theta);
    raise_tops(theta.data(), 1, kOnes.data(), v.per, tops.of(s), s.size);
  });
  const std::vector<std::int32_t> largest = tops.largest(),
                                  exponents = tops.exponents(v.weight.bits);
  const ByGroup steps(strips, v.per, exponents, 1), inverses(strips, v.per, exponents, -1);
  // If a group's largest weight is a power of two, the least pull on it would lower the exponent,
  // so it gets no spread. `edges` has that magnitude, or NaN for a group that has a larger one.
  const ByGroup edges(strips, v.per, [&](Index i) {
    const float edge = power_of_two(v.weight.bits - 2);
    const float top = std::rint(bit_cast<float>(largest[i]) * power_of_two(-exponents[i]));
    return top > edge ? NAN : edge * power_of_two(exponents[i]);
  });
  const float limit = largest_mantissa(v.weight.bits);
  const auto read_on_grid = [&](const Strip& s, Floats& theta) {
    read(s, theta);
    const Quantization how = {1, inverses.all(s), limit,       inverses.each(s), nullptr,
                              0, steps.each(s),   steps.all(s)};
    quantize_strip(theta.data(), how, {theta.data(), Type::kFloat}, s.size);
  };

  // The pattern shifts with a checksum of the weights.
  const std::vector<std::int32_t> thresholds = thresholds_in(strips);
  std::atomic<std::uint64_t> checksum{0};
  strips.sweep([&](const Strip& s) {
    Floats theta;
    read_on_grid(s, theta);
    const std::int32_t first = threshold_at(s.row, s.pixel, 0);
    const float* const values = theta.data();
    const std::uint64_t sum = vectorized([=, n = s.size, own = &thresholds[s.channel]](auto) {
      std::uint64_t total = 0;
      for (int i = 0; i < n; ++i) {
        const std::uint32_t weight = ((own[i] + first) & (kPeriod - 1)) + 1;
        const std::uint32_t term = weight * digit_of(values[i]);  // It is below 2^32.
        total += term;
      }
      return total;
    });
    checksum += sum % kPrime;
  });

  const auto shift = static_cast<std::int32_t>(checksum % kPrime);
  // An unbiased accumulator holds half a step at its upper end, and the other kind at neither.
  const float half = power_of_two(v.accumulator.bits - 2), most = v.is_unbiased ? half : half - 1;
  const float offset = v.is_unbiased ? 0.5F : 0;
  strips.sweep([&](const Strip& s) {
    Floats theta;
    read_on_grid(s, theta);
    const std::int32_t first = threshold_at(s.row, s.pixel, 0) + shift;
    const float edge = edges.all(s), *each_edge = edges.each(s);
    each_value(s.size, [=, theta = theta.data(), own = &thresholds[s.channel]](int i) {
      const auto at = static_cast<float>((own[i] + first) & (kPeriod - 1));
      const float share = (at + 0.5F) / kPeriod - 0.5F;
      theta[i] = std::abs(theta[i]) == edge * each_edge[i] ? 0 : share * (2 * half) + offset;
    });
    const Quantization how = {1, 1, most, kOnes.data(), nullptr, 0, nullptr, 1};
    quantize_strip(theta.data(), how, v.accumulator.values.from(s.offset), s.size);
  });
  for (Index i = 0; i < old.count; ++i)
    v.accumulator.exponents[i] = exponents[i] - (v.accumulator.bits - 1);
}

}  // namespace lowprec
