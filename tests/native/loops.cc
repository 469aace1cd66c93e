// Rounding against its formula in float64, and the float kernels on ragged and empty shapes.
#include <cmath>
#include <string_view>

#include "check.h"
#include "nn/activation.h"
#include "nn/batch_norm.h"
#include "nn/pooling.h"
#include "optim/update.h"
#include "quantize/rounding.h"

namespace lowprec::test {
namespace {

Shape any_shape(int i) {
  if (i % 8 == 1) return {between(20, 40), 1, between(1000, 2100)};
  if (i % 8 == 2) return {between(3, 9), between(500, 900), between(1, 30)};
  return {between(0, 9), between(0, 9), between(0, 70)};
}

template <class T>
void mix(std::size_t& hash, const std::vector<T>& values) {
  const std::string_view bytes(reinterpret_cast<const char*>(values.data()),
                               values.size() * sizeof(T));
  hash = hash * 31 + std::hash<std::string_view>()(bytes);
}

// Windows of 3 x 2 with a stride of 2, over the top edge.
void check_pooling(Index height, Index width, Index channels) {
  const Geometry g = {2,
                      {height, (height + 1) / 2, 3, 2, 1, 1},
                      {2 * width, width, 2, 2, 1, 0},
                      channels,
                      channels};
  const Index size = 2 * g.h.out * width * channels;
  const std::vector<float> x = normal(4 * height * width * channels), dy = normal(size);
  std::vector<float> y(size), again(size), dx(x.size()), wanted(x.size());
  std::vector<std::uint8_t> choices(size);
  max_pool(g, x.data(), y.data(), choices.data());
  as_chosen(g, false, x.data(), choices.data(), again.data());
  as_chosen(g, true, dy.data(), choices.data(), dx.data());
  bool is_right = y == again;
  for (Index at = 0; at < size; ++at) {
    const Index j = at / channels % width, line = at / channels / width;
    Index best = -1;
    for (Index tap = 0; tap < 6; ++tap) {
      const Index i = g.h.source(line % g.h.out, tap / 2);
      const Index pixel = (line / g.h.out * height + i) * g.w.in + 2 * j + tap % 2;
      const Index from = pixel * channels + at % channels;
      if (g.h.holds(i) && (best < 0 || x[from] > x[best])) best = from;
    }
    is_right &= y[at] == x[best];
    wanted[best] += dy[at];
  }
  check(is_right && dx == wanted, "max pooling");
}

void mix_layers(std::size_t& hash, Index pixels, Index channels) {
  check_pooling(pixels % 7, pixels % 5, channels % 100);
  const Index size = pixels * channels;
  std::vector<float> x = normal(size), dy = normal(size), gamma = normal(channels);
  std::vector<float> mean(channels), variance(channels), step(channels), dgamma(channels),
      dbeta(channels);
  std::vector<std::int16_t> kept(size);
  batch_norm(x.data(), pixels, channels, gamma.data(), gamma.data(), 1e-3F, x.data(),
             {mean.data(), variance.data(), step.data(), kept.data()});
  for (const Activation& activation : all_activations()) {
    for (float& value : x) value = 5 * value - 1;
    const std::vector<float> before = x, given = dy;
    std::vector<std::uint8_t> bytes(activation.kept_size(size));
    activation.run(activation.forward, x.data(), size, x.data(), bytes.data());
    activation.run(activation.backward, dy.data(), size, dy.data(), bytes.data());
    const std::string name = activation.name;
    if (name != "relu" && name != "relu6") continue;
    const float cap = name == "relu" ? INFINITY : 6;
    bool is_right = true;
    for (Index i = 0; i < size; ++i) {
      is_right &= x[i] == std::clamp(before[i], 0.0F, cap);
      is_right &= dy[i] == (x[i] > 0 && x[i] < cap ? given[i] : 0);
    }
    check(is_right, activation.name);
  }
  batch_norm_gradient(dy.data(), pixels, channels, gamma.data(), 1e-3F,
                      {nullptr, variance.data(), step.data(), kept.data()},
                      {dy.data(), dgamma.data(), dbeta.data()});
  for (const auto* result : {&x, &dy, &dgamma, &dbeta}) {
    if (size > 0) mix(hash, *result);
  }
}

void mix_updates(std::size_t& hash, Shape shape, Per per, const Equations& equations) {
  std::vector<std::vector<std::int16_t>> values(5, std::vector<std::int16_t>(shape.size()));
  std::vector<std::vector<std::int32_t>> exponents(
      5, std::vector<std::int32_t>(shape.groups(per) + 1));
  const auto stored = [&](int i, int bits) {
    return Stored{{values[i].data(), Type::kInt16}, exponents[i].data(), bits};
  };
  Variable v = {shape, per, stored(0, static_cast<int>(between(7, 10))), stored(1, 16), {}, 16};
  v.is_unbiased = !equations.byte_floats.empty();
  for (int i = 0; i < equations.slots; ++i) {
    v.slots.push_back(stored(2 + i, v.is_unbiased ? 8 : 12));
    if (v.is_unbiased) v.slots[i].values.type = Type::kInt8;
  }
  quantize(normal(shape.size()).data(), shape, {v.weight.bits, per, false}, v.weight.values,
           v.weight.exponents);
  spread(v);
  std::vector<float> gradient = normal(shape.size());
  const std::array<float, 4> own = {0.1F, 0.5F, 0.25F, 1e-7F};
  const Coefficients coefficients = {0.01F, 0.3F, own.data()};
  for (int step = 0; step < 2; ++step)
    check(update(v, {gradient.data()}, equations, coefficients), "a finite update");
  for (const auto& part : values) mix(hash, part);
  if (gradient.empty()) return;
  const auto before = std::pair(values, exponents);
  gradient[between(0, shape.size() - 1)] = NAN;
  check(!update(v, {gradient.data()}, equations, coefficients) &&
            before == std::pair(values, exponents),
        "NaN writes nothing");
}

}  // namespace

void check_rounding(int cases) {
  for (int i = 0; i < cases; ++i) {
    const Shape shape = any_shape(i);
    const Format format = {static_cast<int>(between(3, 16)), static_cast<Per>(i % 3),
                           between(0, 1) == 0};
    std::vector<float> x = normal(shape.size()), y(x.size());
    if (i % 4 == 0 && !x.empty()) x[between(0, shape.size() - 1)] = i % 8 == 0 ? NAN : INFINITY;
    quantize(x.data(), shape, format, {y.data(), Type::kFloat}, nullptr);
    const auto group = [&](Index at) {
      return format.per == Per::kTensor ? 0
             : format.per == Per::kRow  ? at / shape.channels / shape.pixels
                                        : at % shape.channels;
    };
    std::vector<double> largest(shape.groups(format.per));
    for (Index at = 0; at < shape.size(); ++at) {
      largest[group(at)] =
          std::max<double>(largest[group(at)], std::isnan(x[at]) ? INFINITY : std::abs(x[at]));
    }
    bool is_right = true;
    for (Index at = 0; at < shape.size(); ++at) {
      if (std::isinf(largest[group(at)])) {
        is_right &= std::isnan(y[at]);
        continue;
      }
      const Index line = at / shape.channels;
      const Index turns = 40503 * (line / shape.pixels) + 47975 * (line % shape.pixels) +
                          27145 * (at % shape.channels);
      const double step = std::ldexp(1, std::ilogb(largest[group(at)]) - format.bits + 2),
                   limit = largest_mantissa(format.bits);
      const double steps = x[at] / step, threshold = static_cast<double>(turns % 65536) / 65536;
      const double whole = format.dither
                               ? std::copysign(std::floor(std::abs(steps) + threshold), steps)
                               : std::rint(steps);
      is_right &= y[at] == std::clamp(whole, -limit, limit) * step;
    }
    check(is_right, "rounding");
  }
}

std::size_t float_results() {
  std::size_t hash = 0;
  for (int i = 0; i < 21; ++i) {
    const Shape shape = any_shape(i);
    mix_layers(hash, shape.rows * shape.pixels, shape.channels);
    mix_updates(hash, shape, static_cast<Per>(i % 3), all_equations()[i % all_equations().size()]);
  }
  return hash;
}

}  // namespace lowprec::test
