#include "quantize/rounding.h"

#include <optional>

#include "base/buffer.h"
#include "quantize/extra_bits.h"
#include "quantize/outliers.h"

namespace lowprec {
namespace {

// Rounds a tensor in two sweeps: call `look` on every strip, then `settle`, and then `write` on
// every strip. Several rounders may share their sweeps. The values can be scaled by row first, or
// by channel if the exponents are not per channel.
class Rounder {
 public:
  Rounder(const Strips& strips, Format format, Target out, std::vector<float> by_row = {},
          const std::vector<float>& by_channel = {})
      : strips_(strips),
        format_(format),
        out_(out),
        tops_(strips, format.per),
        by_row_(std::move(by_row)) {
    if (!by_channel.empty()) factors_ = strips.table([&](Index c) { return by_channel[c]; });
    if (format.dither) thresholds_ = thresholds_in(strips);
    if (format.outliers == 0) return;
    // The sizes wait in the memory of the mantissas. A float target may still hold the values.
    sizes_ = out.type == Type::kFloat ? memory_.reserve(strips.shape.size())
                                      : static_cast<std::uint8_t*>(out.data);
    outliers.resize(strips.tasks);
  }

  void look(const float* x, const Strip& strip) {
    const float* factors = factors_.empty() ? kOnes.data() : &factors_[strip.channel];
    x += strip.offset;
    if (format_.outliers == 0)
      return raise_tops(x, before(strip), factors, format_.per, tops_.of(strip), strip.size);
    note_sizes(x, before(strip), factors, format_, tops_.of(strip), sizes_ + strip.offset,
               strip.size);
  }

  void settle(std::int32_t* out) {
    std::vector<std::int32_t> exponents = tops_.exponents(format_.bits);
    if (format_.outliers != 0) {
      const auto extra = extra_bits(sizes_, strips_.shape, format_, exponents);
      for (std::size_t i = 0; i < extra.size(); ++i) exponents[i] -= extra[i];
      limits_ = {strips_, format_.per,
                 [&](Index i) { return largest_mantissa(format_.bits + extra[i]); }};
    }
    if (out != nullptr) std::copy(exponents.begin(), exponents.end(), out);
    steps_ = {strips_, format_.per, exponents, 1};
    inverses_ = {strips_, format_.per, exponents, -1};
  }

  void write(const float* x, const Strip& s) {
    const float* factors = factors_.empty() ? inverses_.each(s) : &factors_[s.channel];
    const std::int32_t* thresholds = format_.dither ? &thresholds_[s.channel] : nullptr;
    const Quantization how = {before(s),      inverses_.all(s), largest_mantissa(format_.bits),
                              factors,        thresholds,       threshold_at(s.row, s.pixel, 0),
                              steps_.each(s), steps_.all(s)};
    const Target out = out_.from(s.offset);
    x += s.offset;
    if (format_.outliers == 0) return quantize_strip(x, how, out, s.size);
    const Limits limits = {limits_.all(s), limits_.each(s)};
    if (out.type == Type::kFloat)
      return round_strip(x, how, limits, static_cast<float*>(out.data), s.size);
    quantize_strip(x, how, out, s.size);
    if (limits.all == how.limit) return;  // The row has no extra bits.
    const auto list = [&](auto* mantissas) {
      list_outliers(x, how, limits, s.offset, mantissas, s.size, outliers[s.task]);
    };
    if (out.type == Type::kInt8) return list(static_cast<std::int8_t*>(out.data));
    list(static_cast<std::int16_t*>(out.data));
  }

  OutliersByTask outliers;

 private:
  [[nodiscard]] float before(const Strip& strip) const {
    return by_row_.empty() ? 1 : by_row_[strip.row];
  }

  const Strips& strips_;
  Format format_;
  Target out_;
  Tops tops_;
  std::vector<float> by_row_, factors_;
  ByGroup steps_, inverses_, limits_;
  Buffer<std::uint8_t> memory_;
  std::uint8_t* sizes_ = nullptr;
  std::vector<std::int32_t> thresholds_;
};

// Returns `2 ** (exponent - the largest)` for each exponent, or nothing if there is only one.
std::vector<float> relative(Exponents exponents) {
  std::vector<float> factors(exponents.count == 1 ? 0 : exponents.count);
  const Index largest = exponents.largest();
  for (std::size_t i = 0; i < factors.size(); ++i) {
    factors[i] = power_of_two(std::max<Index>(exponents.data[i] - largest, -126));
  }
  return factors;
}

}  // namespace

std::vector<std::int32_t> thresholds_in(const Strips& strips) {
  std::vector<std::int32_t> thresholds;
  if (strips.tasks == 0) return thresholds;  // An empty tensor can have any number of channels.
  thresholds.reserve(strips.width);
  for (Index pixel = 0; pixel < strips.pixels_per_strip; ++pixel) {
    for (Index c = 0; c < strips.shape.channels; ++c)
      thresholds.push_back(threshold_at(0, pixel, c));
  }
  return thresholds;
}

OutliersByTask quantize(const float* x, Shape shape, Format format, Target out,
                        std::int32_t* exponents) {
  if (shape.size() == 0 && exponents == nullptr) return {};  // It can have any number of groups.
  const Strips strips(format.dither ? shape : shape.merged(format.per));
  Rounder rounder(strips, format, out);
  strips.sweep([&](const Strip& strip) { rounder.look(x, strip); });
  rounder.settle(exponents);
  strips.sweep([&](const Strip& strip) { rounder.write(x, strip); });
  return std::move(rounder.outliers);
}

void split_gradient(const float* g, Shape shape, Format format, Exponents of_input,
                    Exponents of_weight, bool once, Rounded& for_input, Rounded* for_weight,
                    float* sums) {
  const bool twice = for_weight != nullptr;
  if (once && sums == nullptr) {
    quantize(g, shape, format, for_input.mantissas, for_input.exponents);
    return;
  }
  const Strips strips(once && !format.dither ? shape.merged(Per::kChannel) : shape);
  const auto with = [&](Per per) {
    if (format.per == Per::kTensor) return format;
    const int share = per == Per::kChannel ? kChannelShare : kShare;
    return Format{format.bits, per, format.dither, format.outliers == 0 ? 0 : share};
  };
  Rounder by_row(strips, with(Per::kRow), for_input.mantissas, {}, relative(of_weight));
  std::optional<Rounder> by_channel;
  if (twice)
    by_channel.emplace(strips, with(Per::kChannel), for_weight->mantissas, relative(of_input));
  ChannelSums totals(strips);
  strips.sweep([&](const Strip& strip) {
    by_row.look(g, strip);
    if (twice) by_channel->look(g, strip);
  });
  by_row.settle(for_input.exponents);
  if (twice) by_channel->settle(for_weight->exponents);
  const Values summed = once ? for_input.mantissas.values() : Values{g, Type::kFloat};
  strips.sweep([&](const Strip& strip) {
    by_row.write(g, strip);
    if (twice) by_channel->write(g, strip);
    if (sums != nullptr) add_strip(summed.from(strip.offset), totals.of(strip), strip.size);
  });
  for_input.outliers = std::move(by_row.outliers);
  if (twice) for_weight->outliers = std::move(by_channel->outliers);
  if (sums == nullptr) return;
  const float step = once ? power_of_two(*for_input.exponents) : 1;
  for (const double total : totals.totals()) *sums++ = static_cast<float>(total) * step;
}

}  // namespace lowprec
