#include "conv/patches.h"

#include "base/threads.h"
#include "gemm/word_row.h"

namespace lowprec {
namespace {

constexpr Index kTaskBytes = 1 << 16;

// Returns how many lines of `bytes` bytes make a task.
Index lines_per_task(Index bytes) { return ceil_div(kTaskBytes, std::max<Index>(bytes, 1)); }

// Lengthens a stride that is a multiple of 1 KiB, at which rows would compete for a few cache sets.
Index skewed(Index bytes) { return bytes % 1024 == 0 ? bytes + 64 : bytes; }

}  // namespace

Bordered::Bordered(const Fixed& images, RowCoding how, Index samples, Window h, Window w,
                   Index channels)
    : pixel_(channels * bytes_of(how.coding)),
      line_(w.size * pixel_),
      sample_(skewed(h.size * line_)) {
  const Coding coding = how.coding;
  // A run's last group may reach past its terms, where the other operand has zeros.
  const Index used = samples * sample_, size = round_up(used + 4, kBlock);
  std::uint8_t* data = buffer_.reserve(size);
  std::memset(data + used, 0, size - used);
  const int zero = coding == Coding::kOffsetBytes ? 128 : 0;
  const Index left = std::clamp<Index>(-w.first, 0, w.size);
  const Index right = std::clamp<Index>(w.stored - w.first, left, w.size);
  // A sample of one pixel is a row of the product, and shares its values with no other row.
  const bool takes_in =
      coding == Coding::kWords && !images.mantissas.is_wide() && h.size == 1 && w.size == 1;
  const Index per_task = lines_per_task(line_);
  OutliersByTask moved(ceil_div(samples * h.size, per_task));
  in_ranges(samples * h.size, per_task, [&](Index first, Index end) {
    std::vector<Outlier>& own = moved[first / per_task];
    SideList rest = images.outliers;
    for (Index i = first, sample = i / h.size, y = i % h.size; i < end; ++i) {
      const Index start = bytes_to(sample, y, left);
      std::uint8_t* line = data + bytes_to(sample, y, 0);
      const Index source = h.first + y, inside = source >= 0 && source < h.stored ? right : left;
      const Index offset = ((sample * h.stored + source) * w.stored + w.first + left) * channels;
      const Index count = (inside - left) * channels;
      std::memset(line, zero, left * pixel_);
      recode(images.mantissas, offset, count, coding, data + start);
      const Index last = ++y == h.size ? sample_ - (y - 1) * line_ : line_;
      std::memset(line + inside * pixel_, zero, last - inside * pixel_);
      if (const SideList listed = count > 0 ? rest.take(offset, count) : SideList{};
          !listed.empty()) {
        WordRow row(data + start, takes_in ? count : 0);
        for (const Outlier one : listed) {
          const Index at = one.position() - offset;
          if (!(takes_in && row.take(at, one.mantissa())))
            own.emplace_back(start + at * bytes_of(coding), one.mantissa());
        }
      }
      if (y == h.size) {
        y = 0;
        ++sample;
      }
    }
  });
  if (coding == Coding::kSmallBytes) small_bytes_.extract(data, size, 4, how.limit);
  if (!images.outliers.empty()) outliers_.assign(moved, size);
}

Interleaved::Interleaved(const Geometry& geometry, Mantissas x, Mantissas gradient)
    : g_(geometry),
      block_(std::clamp<Index>(g_.channels, 1, kBlock)),
      width_(g_.w.span(g_.w.out)),
      step_(4 * block_ * (g_.w.out > 1 ? g_.w.stride : g_.h.stride * width_)),
      how_(coding_for(x, gradient, g_.filters, g_.w.out > 1 ? 4 * g_.w.out : g_.samples * g_.h.out,
                      step_)),
      is_wide_(x.is_wide()),
      terms_(terms_in(how_.coding)),
      bands_(g_.samples % terms_ == 0 || g_.samples > 8 * terms_ || g_.h.out < terms_ ? 1 : terms_),
      band_(ceil_div(g_.h.out, bands_)),
      sets_(ceil_div(g_.samples * bands_, terms_)),
      height_(g_.h.span(band_)),
      plane_(skewed(4 * sets_ * height_ * width_ * block_) / 4) {
  const Index planes = ceil_div(g_.channels, block_), size = round_up(planes * plane_, 4);
  std::uint32_t* data = buffer_.reserve(size);
  for (Index i = 0; i < planes; ++i) {  // Clear the gaps between planes for `SmallBytes`.
    const Index end = i + 1 < planes ? (i + 1) * plane_ : size;
    std::fill(data + i * plane_ + sets_ * height_ * width_ * block_, data + end, 0);
  }
  in_ranges(sets_ * height_, lines_per_task(4 * width_ * g_.channels), [&](Index first, Index end) {
    std::vector<Index> terms(width_ * terms_);
    for (Index i = first; i < end; ++i) fill_line(x, i / height_, i % height_, terms);
  });
  if (how_.coding == Coding::kSmallBytes)
    small_bytes_.extract(reinterpret_cast<std::uint8_t*>(data), 4 * size, step_, how_.limit);
}

Interleaved::Piece Interleaved::piece(Index index) const {
  return bands_ == 1 ? Piece{index, 0} : Piece{index / bands_, index % bands_ * band_};
}

void Interleaved::fill_line(Mantissas x, Index set, Index y, std::vector<Index>& terms) {
  for (Index t = 0; t < terms_; ++t) {
    const auto [sample, first_output] = piece(set * terms_ + t);
    const Index line = g_.h.source(first_output, 0) + y;
    const bool exists = sample < g_.samples && g_.h.holds(line);
    for (Index i = 0; i < width_; ++i) {
      const Index pixel = (sample * g_.h.in + line) * g_.w.in + i - g_.w.before;
      terms[i * terms_ + t] = exists && g_.w.holds(i - g_.w.before) ? pixel * g_.channels : kAbsent;
    }
  }
  std::uint32_t* to = buffer_.data() + (set * height_ + y) * width_ * block_;
  const Index left = std::min(g_.w.before, width_), right = std::min(left + g_.w.in, width_);
  const auto copy = [&](Index first, Index pixels, Index values, Index block) {
    pack({x, how_.coding, terms.data() + first * terms_, pixels, 1}, 0, values, values,
         {to + first * block_, block_, block});
  };
  const Index values = round_up(g_.channels, block_);
  copy(0, left, values, plane_);
  if (g_.channels > block_) {
    copy(left, right - left, values, plane_);
  } else {  // The pixels lie side by side, so they are packed as one.
    copy(left, left < right ? 1 : 0, (right - left) * block_, kBlock);
  }
  copy(right, width_ - right, values, plane_);
}

Left Interleaved::rows(Exponents exponents, Index columns) const {
  const Index pixel = 4 * block_, line = width_ * pixel, taps = g_.h.taps * g_.w.taps;
  const auto locate = [=](Index first, Index count, Row* rows) {
    for (Index i = first; i < first + count; ++i) {  // By block of channels, then by tap.
      const Index plane = i / (taps * block_), rest = i % (taps * block_);
      const Index size = std::min(block_, g_.channels - plane * block_), tap = rest / size,
                  c = rest % size;
      const Index shift =
          tap / g_.w.taps * g_.h.dilation * line + tap % g_.w.taps * g_.w.dilation * pixel;
      *rows++ = {4 * (plane * plane_ + c) + shift,
                 (tap * g_.channels + plane * block_ + c) * columns,
                 exponents.step(plane * block_ + c)};
    }
  };
  const auto* bytes = reinterpret_cast<const std::uint8_t*>(buffer_.data());
  Left left = {bytes, &small_bytes_, nullptr, how_.coding, is_wide_, taps * g_.channels, step_,
               {},    locate};
  for (Index set = 0; set < sets_; ++set) {
    for (Index y = 0; y < band_; ++y)
      left.add_run((set * height_ + y * g_.h.stride) * line, g_.w.out);
  }
  return left;
}

void Interleaved::terms(Index first_group, Index groups, Index* offsets) const {
  const Index per_set = band_ * g_.w.out, end = first_group + groups;
  for (Index group = first_group, set = groups == 0 ? 0 : group / per_set; group < end; ++set) {
    const Index first = group - set * per_set, count = std::min(per_set - first, end - group);
    for (Index t = 0; t < terms_; ++t) {
      const auto [sample, first_output] = piece(set * terms_ + t);
      const Index present = sample < g_.samples ? (g_.h.out - first_output) * g_.w.out - first : 0;
      const Index pixel = (sample * g_.h.out + first_output) * g_.w.out + first;
      for (Index i = 0; i < count; ++i) {
        offsets[i * terms_ + t] = i < present ? (pixel + i) * g_.filters : kAbsent;
      }
    }
    offsets += count * terms_;
    group += count;
  }
}

}  // namespace lowprec
