#include "quantize/strips.h"

#include <numeric>

#include "base/threads.h"

namespace lowprec {
namespace {

constexpr Index kTaskSize = 1 << 16;
// These bound the number of values that a task adds to one entry of a `ChannelSums`. The lower
// bound limits the memory of the sums. The upper one keeps sums of 16-bit mantissas exact.
constexpr Index kLeastTerms = 16, kMostTerms = 256;

Index pixels_in_a_strip(Shape shape) {
  const Index channels = std::max<Index>(shape.channels, 1);
  const Index fit = std::max<Index>(kStrip / channels, 1), whole = 64 / std::gcd(channels, 64);
  const Index aligned = fit < whole ? fit : fit - fit % whole;  // Prefer whole vectors.
  return std::clamp<Index>(shape.pixels, 1, aligned);
}

}  // namespace

Strips::Strips(Shape shape)
    : shape(shape),
      pixels_per_strip(pixels_in_a_strip(shape)),
      width(pixels_per_strip * shape.channels),
      parts_per_pixel(std::max<Index>(ceil_div(shape.channels, kStrip), 1)),
      strips_per_row(ceil_div(shape.pixels, pixels_per_strip) * parts_per_pixel),
      strips_per_task(std::clamp(kTaskSize / std::max<Index>(width, 1), kLeastTerms, kMostTerms) *
                      parts_per_pixel),
      tasks(shape.size() == 0 ? 0 : ceil_div(shape.rows * strips_per_row, strips_per_task)) {}

void Strips::sweep(const std::function<void(const Strip&)>& body) const {
  parallel_for(tasks, [&](Index task, int slot) {
    const Index first = task * strips_per_task;
    const Index pixel = first % strips_per_row / parts_per_pixel * pixels_per_strip;
    Strip strip = {0, 0, first / strips_per_row, pixel, 0, task, slot};
    strip.offset = (strip.row * shape.pixels + pixel) * shape.channels;
    for (Index i = 0; i < strips_per_task && strip.row < shape.rows; ++i) {
      const Index pixels = std::min(pixels_per_strip, shape.pixels - strip.pixel);
      const Index left = pixels * shape.channels - strip.channel;
      strip.size = static_cast<int>(std::min<Index>(left, kStrip));
      strip.row_entry = shape.has_cycle() ? strip.row % shape.cycle : strip.row;
      strip.channel_entry = strip.channel + (shape.has_cycle() ? strip.row_entry * width : 0);
      body(strip);
      strip.offset += strip.size;
      strip.channel = strip.size < left ? strip.channel + strip.size : 0;
      if (strip.channel == 0) strip.pixel += pixels;
      if (strip.pixel == shape.pixels) {
        strip.pixel = 0;
        ++strip.row;
      }
    }
  });
}

Tops::Tops(const Strips& strips, Per per)
    : per_(per),
      groups_(strips.shape.groups(per)),
      entries_(per == Per::kChannel ? strips.table_size() : groups_),
      stride_(entries_ + 16),  // No two threads share a cache line.
      run_(per == Per::kChannel ? strips.shape.channels : groups_),
      width_(per == Per::kChannel ? strips.width : groups_),
      tops_(stride_ * (strips.tasks > 1 ? threads() : 1)) {}

std::vector<std::int32_t> Tops::largest() const {
  std::vector<std::int32_t> found(groups_);
  for (std::size_t slot = 0; slot < tops_.size(); slot += stride_) {
    for (Index first = 0; first < entries_; first += run_) {
      std::int32_t* const own = &found[first / width_ * run_];
      for (Index i = 0; i < run_; ++i) own[i] = std::max(own[i], tops_[slot + first + i]);
    }
  }
  return found;
}

std::vector<std::int32_t> Tops::exponents(int bits) const {
  std::vector<std::int32_t> found = largest();
  for (auto& top : found) top = exponent_for(top, bits);
  return found;
}

}  // namespace lowprec
