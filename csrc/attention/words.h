// The matrix products inside one head of attention, on 16-bit words with 32-bit sums.
//
// An operand's exponents may vary along the axis that a product sums, and it may have outliers.
// Words have room for both. A row is shifted right only if a sum could overflow otherwise.
#pragma once

#include "base/buffer.h"
#include "simd/cpu.h"

namespace lowprec {

// Rows are padded with zeros to a multiple of this many values, which is a whole number of vectors.
constexpr Index kPadding = 16;

// A matrix of words. Value `c` of row `r` is `row(r)[c] * steps[r]`.
class Words {
 public:
  // Makes room for this shape. One more row is there, and it is all zeros.
  void reset(Index rows, Index columns, bool has_outliers = false);
  [[nodiscard]] std::int16_t* row(Index r) const { return words_.data() + r * columns; }

  // Sets a row from `n` whole numbers that have this step, and the rest of it to zero. Their norm
  // is kept below 2^15, so the product of any two rows fits 32 bits.
  void set(Index r, const float* mantissas, Index n, float step);

  // Sets a row for a product with the first `n` rows of `right`, from `values * step`. It takes in
  // the steps of those rows, and gets as many bits as the sums have room for. `values` is used up.
  void fold(Index r, float* values, Index n, float step, const Words& right);

  // Becomes `from`, for a product that sums along its rows and those of `other`. Each column is
  // treated as `fold` treats a row, so the `steps` then go by column.
  void fold_columns(const Words& from, const Words& other);

  Index rows = 0, columns = 0;  // The columns include the padding.
  std::vector<float> steps;

 private:
  bool has_outliers_ = false;
  Buffer<std::int16_t> words_;
  std::vector<float> tops_;  // The largest magnitude among each row's words.
  Buffer<float> terms_;
};

// The right operand of a product, as tiles read it.
class WordPanels {
 public:
  // The product will sum along the columns of `words`, and have a column for each of its rows.
  void take_transposed(const Words& words) {
    take(words, words.columns, words.rows, 1, words.columns);
  }
  // The product will sum along the rows of `words`, and have its first `columns` columns.
  void take(const Words& words, Index columns) {
    take(words, words.rows, columns, words.columns, 1);
  }

  // Multiplies the first `terms` columns of `left`. It writes the first `columns` columns of the
  // sums, rounded up to `kPadding`, in rows that are `stride` apart. Below the rows of `left`,
  // `sums` needs room for a tile.
  void multiply(const Words& left, Index terms, Index columns, std::int32_t* sums,
                Index stride) const;
  // Does the same with the columns of `left` for rows. Both have taken as many rows of words.
  void multiply(const WordPanels& left, std::int32_t* sums, Index stride) const;

 private:
  void take(const Words& words, Index terms, Index columns, Index term_step, Index column_step);

  // These are `count` rows of `groups` groups. Rows are `apart` bytes apart, and groups `step`.
  struct Rows {
    const void* first;
    Index count, apart, groups, step;
  };
  void multiply(Rows left, Index columns, std::int32_t* sums, Index stride) const;

  // Calls `body(first_column, columns, groups)` for each panel.
  template <class Body>
  void each_panel(Body body) const;

  Buffer<std::uint32_t> data_;
  Buffer<Index> offsets_;
  Index groups_ = 0, width_ = 0;
};

}  // namespace lowprec
