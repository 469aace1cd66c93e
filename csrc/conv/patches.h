// Presents a convolution's operands as the rows of a matrix product, without gathering any patch.
#pragma once

#include "base/buffer.h"
#include "conv/products.h"
#include "gemm/matrix.h"

namespace lowprec {

// A copy of a window of each image, in a tile's coding, with zeros where it lies outside the image.
class Bordered {
 public:
  struct Window {
    Index first, size, stored;  // Along one axis, of which the image has `stored` positions.
  };
  Bordered(const Fixed& images, RowCoding how, Index samples, Window h, Window w, Index channels);

  // Returns the offset of a position, counted from the window's first.
  [[nodiscard]] Index bytes_to(Index sample, Index y, Index x) const {
    return sample * sample_ + y * line_ + x * pixel_;
  }
  [[nodiscard]] const std::uint8_t* data() const { return buffer_.data(); }
  [[nodiscard]] const SmallBytes* small_bytes() const { return &small_bytes_; }
  [[nodiscard]] const Scattered* outliers() const { return &outliers_; }

 private:
  Index pixel_, line_, sample_;
  Buffer<std::uint8_t> buffer_;
  SmallBytes small_bytes_;
  Scattered outliers_;
};

// A copy of the input for the weight's gradient, whose sum runs over samples and pixels. A group
// takes the same pixel of several pieces. A piece is a sample, or in a small batch a band of one.
class Interleaved {
 public:
  Interleaved(const Geometry& geometry, Mantissas x, Mantissas gradient);

  // Describes the left operand, which has a row for each tap and channel. `exponents` go by
  // channel, and the result has so many `columns`.
  [[nodiscard]] Left rows(Exponents exponents, Index columns) const;
  // Writes where the terms of these groups lie in the output's gradient.
  void terms(Index first_group, Index groups, Index* offsets) const;

 private:
  struct Piece {
    Index sample, first_output;
  };
  [[nodiscard]] Piece piece(Index index) const;
  void fill_line(Mantissas x, Index set, Index y, std::vector<Index>& terms);

  Geometry g_;
  Index block_, width_, step_;
  RowCoding how_;
  bool is_wide_;
  Index terms_, bands_, band_, sets_, height_, plane_;
  Buffer<std::uint32_t> buffer_;  // [channel / block_][set][height_][width_][block_]
  SmallBytes small_bytes_;
};

}  // namespace lowprec
