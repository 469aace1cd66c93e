// Rearranges mantissas into the groups that tiles read.
#pragma once

#include "base/types.h"

namespace lowprec {

constexpr Index kCacheLine = 64;

// The ways in which a group of 32 bits can hold its terms.
enum class Coding {
  kBytes,
  kSmallBytes,   // Packed as bytes, and then rewritten by `SmallBytes`.
  kOffsetBytes,  // Each is raised by 128, for a tile that takes unsigned rows.
  kWords,
  // A 16-bit mantissa is 256 high + low, so that its products with others fit sums of 32 bits.
  kLowWords,
  kHighWords,
};

constexpr int terms_in(Coding coding) { return coding <= Coding::kOffsetBytes ? 4 : 2; }
constexpr int bytes_of(Coding coding) { return 4 / terms_in(coding); }

constexpr Index kAbsent = -1;  // This offset stands for a term of zero.
constexpr Index kBlock = 16;

// A tensor of 8-bit or 16-bit mantissas.
struct Mantissas {
  Values values;
  Index size;

  [[nodiscard]] bool is_wide() const { return values.type == Type::kInt16; }
  [[nodiscard]] bool has_negatives() const;

  // Estimates the mean of a function of the bytes from a sample. It is zero for a tiny tensor.
  template <class Function>
  [[nodiscard]] double sample_mean(Function function) const {
    constexpr Index kSample = 1024, kStride = 104729;
    const auto* bytes = static_cast<const std::int8_t*>(values.data);
    const Index count = std::min(size / 16, kSample), stride = kStride % std::max<Index>(size, 1);
    Index total = 0;
    for (Index i = 0, at = 0; i < count; ++i) {
      total += function(bytes[at]);
      at += at + stride < size ? stride : stride - size;
    }
    return count == 0 ? 0 : static_cast<double>(total) / static_cast<double>(count);
  }
};

// Copies `count` values from `offset` on into bytes, offset bytes or words.
void recode(Mantissas from, Index offset, Index count, Coding coding, std::uint8_t* to);

// Group `g` of column `c` holds the values at `terms[g * terms_in(coding) + t] + c * stride`.
struct Packing {
  Mantissas from;
  Coding coding;
  const Index* terms;
  Index groups, stride;
};

// Where packed groups go: in lines that are `stride` apart. A line's blocks of `kBlock` columns are
// `block` apart, so by default they are neighbours.
struct Packed {
  std::uint32_t* data;
  Index stride, block = kBlock;

  [[nodiscard]] std::uint32_t* at(Index group, Index column) const {
    return data + group * stride + column / kBlock * block + column % kBlock;
  }
};

// The columns from `columns` up to `width` get arbitrary values.
void pack(const Packing& how, Index first_column, Index columns, Index width, Packed to);

// Packs into panels of `panel` columns, one after the other. The last may be narrower.
void pack_panels(const Packing& how, Index first_column, Index columns, Index width, Index panel,
                 std::uint32_t* to);

}  // namespace lowprec
