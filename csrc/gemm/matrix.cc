#include "gemm/matrix.h"

#include "base/buffer.h"
#include "base/threads.h"
#include "gemm/outliers.h"
#include "gemm/spans.h"
#include "gemm/word_row.h"
#include "simd/cpu.h"

namespace lowprec {
namespace {

// A task packs a block of the right operand into L2, one chunk of the sum at a time. It then takes
// a few rows at a time, which stay in L1, past all of the block's panels.
constexpr Index kChunkGroups = 512;
constexpr Index kBlockGroups = 1 << 16;
constexpr Index kBlockColumns = 512;
constexpr Index kBlockRows = 1024;
constexpr Index kLeastRows = 96;       // With fewer rows, packing takes much of the time.
constexpr Index kLeastWork = 1 << 16;  // Fewer groups times columns are not worth a thread.
// Spans pay for being measured if each row and each column is used so many times.
constexpr Index kLeastSpanColumns = 128, kLeastSpanRows = 32;
// Beside a right operand with a larger mean square, such as uniform random weights, few would fit.
constexpr double kMostSpanSquare = 40 * 40;

// Mantissas that add up to this, each times a byte, fit an int32 beside the sum of a chunk.
constexpr Index kMostReach = (1 << 24) - 4 * kChunkGroups * 128 - 1;

// The part of the sum that a tile takes in one call.
struct Chunk {
  std::vector<Run> runs;
  Index first_group = 0, groups = 0;
  std::vector<Run> spans{};  // These are the runs again, if the product goes by spans.
  Index first_span = 0;
};

std::vector<Chunk> chunks_of(const Left& left, Index most) {
  Index total = 0;
  for (const Run& run : left.runs) total += run.groups;
  const Index even = ceil_div(total, std::max<Index>(ceil_div(total, most), 1));
  const Index size = std::min(round_up(even, kSpanGroups), most);
  std::vector<Chunk> chunks(1);
  for (Run run : left.runs) {
    while (run.groups > 0) {
      if (chunks.back().groups == size) chunks.push_back({{}, chunks.back().first_group + size, 0});
      const Index taken = std::min(run.groups, size - chunks.back().groups);
      chunks.back().runs.push_back({run.offset, taken});
      chunks.back().groups += taken;
      run = {run.offset + taken * left.step, run.groups - taken};
    }
  }
  return chunks;
}

struct Scratch {
  Buffer<std::uint32_t> panels, panel_sums;
  Buffer<std::int32_t> sums, start, panel_sizes;
  Buffer<double> totals;
  Buffer<Index> terms;
  Buffer<Row> rows;
  Buffer<Term> large_bytes;
  std::vector<RowOutlier> outliers;
  Index listed = 0;  // So many of the outliers are those of the present tile.
  int slot = 0;
};

// Returns this thread's buffers. If it were inlined, each use would look them up again.
[[gnu::noinline]] Scratch& own_scratch() {
  thread_local Scratch scratch;
  return scratch;
}

struct Block {
  Index row, rows, column, columns;
  Index width;  // The number of columns, rounded up to whole vectors.
};

class Product {
 public:
  Product(const Left& left, const Right& right, const Result& result)
      : left_(left), right_(right), result_(result) {
    const bool words = terms_in(left.coding) == 2, wide = right.mantissas.is_wide();
    codings_ = {words ? Coding::kWords : Coding::kBytes};
    if (left.is_wide && wide) codings_ = {Coding::kLowWords, Coding::kHighWords};
    // An int32 holds 510 products of 2^15 and 2^7, or 256 of 2^15 and 255.
    const Index most = left.is_wide && wide   ? 128
                       : left.is_wide || wide ? kWordGroups
                                              : kChunkGroups;
    chunks_ = chunks_of(left, most);
    divide();
    if (!words && tiles_.spans[0] != nullptr) measure_rows();
  }

  void run() {
    const Index width = round_up(right_.columns, tiles_.lanes), size = left_.rows * width;
    std::vector<double> partial(slices_ > 1 ? slices_ * size : 0);
    std::vector<Index> packed(threads(), -1);
    parallel_for(slices_ * column_blocks_ * row_blocks_, [&](Index task, int slot) {
      Scratch& scratch = own_scratch();
      scratch.slot = slot;
      const Block block = block_of(task);
      left_.locate(block.row, block.rows, scratch.rows.reserve(block.rows));
      if (packs_once()) {
        if (packed[slot] != block.column) pack_block(block, chunks_[0], codings_[0], scratch);
        packed[slot] = block.column;
        return short_sums(block, scratch);
      }
      const Index slice = task / (column_blocks_ * row_blocks_);
      if (slices_ > 1) {
        double* totals = &partial[slice * size + block.row * width + block.column];
        return long_sums(block, slice, totals, width, scratch);
      }
      long_sums(block, 0, scratch.totals.reserve(block.rows * block.width), block.width, scratch);
    });
    if (slices_ == 1) return;
    parallel_for(ceil_div(left_.rows, kBlock), [&](Index task, int slot) {
      const Index first = task * kBlock, count = std::min(kBlock, left_.rows - first);
      double* const totals = &partial[first * width];
      for (Index slice = 1; slice < slices_; ++slice) {
        for (Index i = 0; i < count * width; ++i) totals[i] += totals[slice * size + i];
      }
      std::array<Row, kBlock> rows{};
      left_.locate(first, count, rows.data());
      finish_rows(totals, {first, count, 0, right_.columns, width}, rows.data(), count, slot);
    });
  }

 private:
  [[nodiscard]] bool packs_once() const { return chunks_.size() == 1 && codings_.size() == 1; }

  // Cuts the product into enough tasks to keep all threads busy. A long sum is cut into slices,
  // and otherwise the blocks get fewer rows.
  void divide() {
    const Index chunks = static_cast<Index>(chunks_.size()), groups = chunks_[0].groups;
    const Index fit = std::min(kBlockGroups / std::max<Index>(groups, 1), kBlockColumns);
    column_blocks_ = ceil_div(right_.columns, fit - fit % panel_);
    block_columns_ = round_up(ceil_div(right_.columns, column_blocks_), panel_);
    column_blocks_ = ceil_div(right_.columns, block_columns_);
    const double work = 1.0 * static_cast<double>(left_.rows * right_.columns) *
                        static_cast<double>(groups * chunks);
    // A thread that keeps its packed block can take small tasks, so that all end together.
    const Index finer = packs_once() ? 4 : 1;
    const auto most = static_cast<double>(threads() == 1 ? 1 : 8 * finer * threads());
    const auto wanted = static_cast<Index>(std::clamp(work / kLeastWork, 1.0, most));
    row_blocks_ = ceil_div(left_.rows, kBlockRows);
    const Index missing = ceil_div(wanted, row_blocks_ * column_blocks_);
    if (chunks >= 4 * missing) {
      slices_ = missing;
    } else {
      row_blocks_ = std::clamp(finer * left_.rows / kLeastRows, row_blocks_, row_blocks_ * missing);
    }
    block_rows_ = round_up(ceil_div(left_.rows, row_blocks_), tiles_.rows);
    row_blocks_ = ceil_div(left_.rows, block_rows_);
  }

  // Cuts the sum into spans if that pays, and finds their sizes in the rows of each tile.
  void measure_rows() {
    Index whole = 0, all = 0;
    for (const Run& run : left_.runs) {
      whole += run.groups - run.groups % kSpanGroups;
      all += run.groups;
    }
    if (right_.columns < kLeastSpanColumns || left_.rows < kLeastSpanRows || 4 * whole <= 3 * all)
      return;
    if (right_.mantissas.sample_mean([](int value) { return value * value; }) > kMostSpanSquare)
      return;
    for (Chunk& chunk : chunks_) {
      chunk.spans = spans_of(chunk.runs, left_.step);
      chunk.first_span = std::exchange(spans_, spans_ + static_cast<Index>(chunk.spans.size()));
    }
    row_sizes_.resize(ceil_div(left_.rows, tiles_.rows) * spans_);
    in_ranges(left_.rows, kBlock * tiles_.rows, [&](Index first, Index end) {
      std::array<Row, kBlock * kMaxTileRows> rows{};
      left_.locate(first, end - first, rows.data());
      for (const Chunk& chunk : chunks_) {
        for (Index r = first; r < end; ++r) {
          measure_row(left_.data + rows[r - first].left, chunk.spans, left_.step, offset_,
                      &row_sizes_[r / tiles_.rows * spans_ + chunk.first_span]);
        }
      }
    });
  }

  [[nodiscard]] Block block_of(Index task) const {
    const Index row = task % row_blocks_ * block_rows_;
    const Index column = task / row_blocks_ % column_blocks_ * block_columns_;
    const Index columns = std::min(block_columns_, right_.columns - column);
    return {row, std::min(block_rows_, left_.rows - row), column, columns,
            round_up(columns, tiles_.lanes)};
  }

  void short_sums(const Block& block, Scratch& scratch) const {
    for (Index r = 0; r < block.rows; r += tiles_.rows) {
      const Index count = std::min<Index>(tiles_.rows, block.rows - r);
      const Row* rows = scratch.rows.data() + r;
      multiply_rows(block, chunks_[0], r, count, true, scratch);
      if (takes_outliers(block, chunks_[0], rows, count, scratch)) {
        finish_rows(scratch.sums.data(), block, rows, count, scratch.slot);
        continue;
      }
      double* const totals = scratch.totals.reserve(tiles_.rows * block.width);
      accumulate(scratch.sums.data(), 1, true, totals, count * block.width);
      add_listed(block, chunks_[0], 1, totals, block.width, scratch);
      finish_rows(totals, block, rows, count, scratch.slot);
    }
  }

  void long_sums(const Block& block, Index slice, double* totals, Index stride,
                 Scratch& scratch) const {
    const auto chunks = static_cast<Index>(chunks_.size());
    const Index first = chunks * slice / slices_, end = chunks * (slice + 1) / slices_;
    for (Index i = first; i < end; ++i) {
      for (const Coding coding : codings_) {
        pack_block(block, chunks_[i], coding, scratch);
        const int weight = coding == Coding::kHighWords ? 256 : 1;
        const bool starts = i == first && coding == codings_.front();
        const bool ends = slices_ == 1 && i + 1 == end && coding == codings_.back();
        for (Index r = 0; r < block.rows; r += tiles_.rows) {
          const Index count = std::min<Index>(tiles_.rows, block.rows - r);
          const Row* rows = scratch.rows.data() + r;
          multiply_rows(block, chunks_[i], r, count, ends, scratch);
          const bool is_whole = takes_outliers(block, chunks_[i], rows, count, scratch);
          for (Index k = 0; k < count; ++k) {
            accumulate(scratch.sums.data() + k * block.width, weight, starts,
                       totals + (r + k) * stride, block.width);
          }
          if (!is_whole)
            add_listed(block, chunks_[i], weight, totals + r * stride, stride, scratch);
          if (ends) finish_rows(totals + r * stride, block, rows, count, scratch.slot);
        }
      }
    }
  }

  void pack_block(const Block& block, const Chunk& chunk, Coding coding, Scratch& scratch) const {
    Index* terms = scratch.terms.reserve(chunk.groups * terms_in(coding));
    right_.terms(chunk.first_group, chunk.groups, terms);
    std::uint32_t* panels = scratch.panels.reserve(chunk.groups * block.width);
    pack_panels({right_.mantissas, coding, terms, chunk.groups, right_.stride}, block.column,
                block.columns, block.width, panel_, panels);
    std::int32_t* start = scratch.start.reserve(block.width);
    std::int32_t* sums = scratch.sums.reserve(tiles_.rows * block.width);
    std::fill_n(start, block.width, 0);
    if (const auto spans = static_cast<Index>(chunk.spans.size()); spans > 0) {
      std::int32_t* sizes = scratch.panel_sizes.reserve(spans * ceil_div(block.width, panel_));
      std::uint32_t* halves = scratch.panel_sums.reserve(spans * block.width);
      for (Index c = 0; c < block.width; c += panel_, sizes += spans) {
        measure_panel(panels + c * chunk.groups, std::min(panel_, block.width - c), chunk.spans,
                      sizes, halves + c * spans);
      }
      return;
    }
    if (offset_ == 0 || chunk.groups == 0) return;
    // Starts each sum below zero by what the offset will add to it.
    std::array<std::uint8_t, 4> offsets{};
    offsets.fill(offset_);
    Rows rows;
    rows.fill(offsets.data());
    const Run all = {0, chunk.groups};
    multiply_panels(block, chunk.groups,
                    {rows.data(), &all, 1, 0, panels, start, sums, block.width});
    for (Index c = 0; c < block.width; ++c) start[c] = -sums[c];
  }

  // If the sum `ends` here, the result's memory is fetched while the tiles run.
  void multiply_rows(const Block& block, const Chunk& chunk, Index first, Index count, bool ends,
                     Scratch& scratch) const {
    const Row* rows = scratch.rows.data() + first;
    Rows starts;
    for (Index r = 0; r < kMaxTileRows; ++r) starts[r] = left_.data + rows[r < count ? r : 0].left;
    Spans spans{};
    if (spans_ > 0) {
      spans = {&row_sizes_[(block.row + first) / tiles_.rows * spans_ + chunk.first_span],
               scratch.panel_sizes.data(), scratch.panel_sums.data(), offset_};
    }
    const std::vector<Run>& runs = spans_ > 0 ? chunk.spans : chunk.runs;
    multiply_panels(block, chunk.groups,
                    {starts.data(), runs.data(), static_cast<Index>(runs.size()), left_.step,
                     scratch.panels.data(), scratch.start.data(), scratch.sums.data(), block.width},
                    spans, rows, ends ? count : 0);
    for (Index r = 0; r < count && left_.coding == Coding::kSmallBytes; ++r) {
      add_large_bytes(block, chunk, rows[r], scratch.sums.data() + r * block.width, scratch);
    }
  }

  void add_large_bytes(const Block& block, const Chunk& chunk, const Row& row, std::int32_t* sums,
                       Scratch& scratch) const {
    // The negative ones fill the buffer from its middle down, and the others from there up.
    Term* const middle = scratch.large_bytes.reserve(8 * chunk.groups) + 4 * chunk.groups;
    Term *negative = middle, *end = middle;
    Index first_group = 0;
    for (const Run& run : chunk.runs) {
      left_.small_bytes->in_run(row.left + run.offset, run.groups, [&](Index term, int value) {
        const Term one = {static_cast<std::uint32_t>(first_group + (term >> 2)),
                          static_cast<std::uint32_t>(std::abs(value)) << (8 * (term & 3))};
        // It is written to both ends, since a branch on the sign would often be mispredicted.
        negative[-1] = one;
        *end = one;
        negative -= value < 0 ? 1 : 0;
        end += value < 0 ? 0 : 1;
      });
      first_group += run.groups;
    }
    if (negative == end) return;
    const Index whole = block.width / panel_, rest = block.width % panel_;
    Terms terms = {negative, middle, end, scratch.panels.data(), whole, chunk.groups, sums};
    tiles_.terms[tiles_.vectors - 1](terms);
    if (rest == 0) return;
    terms.panels += whole * panel_ * chunk.groups;
    terms.sums += whole * panel_;
    terms.count = 1;
    tiles_.terms[vectors_in(rest) - 1](terms);
  }

  // Lists the outliers of a tile's rows in the scratch, and adds them to its sums if an int32
  // surely holds each result. Returns whether none is left to add.
  bool takes_outliers(const Block& block, const Chunk& chunk, const Row* rows, Index count,
                      Scratch& scratch) const {
    if (!has_outliers_) return true;
    Index first_byte = 0, reach = 0, found = 0;
    for (const Run& run : chunk.runs) {
      const Index bytes = 4 * run.groups;
      const auto note = [&](Index row, Index at, int mantissa) {
        const bool is_read = static_cast<std::uint64_t>(at) < static_cast<std::uint64_t>(bytes);
        reach += is_read ? std::abs(mantissa) : 0;
        RowOutlier& one = scratch.outliers[found];
        found += is_read ? 1 : 0;
        one.mantissa = mantissa;
        one.row = static_cast<std::int32_t>(row);
        one.byte = static_cast<std::int32_t>(first_byte + at);
      };
      // The rows lie in rising order. If they have few outliers, one search serves them all.
      const Index span = rows[count - 1].left - rows[0].left;
      const Index near = left_.outliers->near(rows[0].left + run.offset, span + bytes);
      if (const auto room = static_cast<std::size_t>(found + near * count + 1);
          scratch.outliers.size() < room)
        scratch.outliers.resize(room);
      if (near > 2 * count) {
        for (Index r = 0; r < count; ++r) {
          left_.outliers->each(rows[r].left + run.offset, bytes,
                               [&](Index at, int mantissa) { note(r, at, mantissa); });
        }
      } else if (near > 0) {
        left_.outliers->each(rows[0].left + run.offset, span + bytes, [&](Index at, int mantissa) {
          // Every row notes it, and only those that read it keep the note. That needs no branch.
          for (Index r = 0; r < count; ++r) note(r, at + rows[0].left - rows[r].left, mantissa);
        });
      }
      first_byte += bytes;
    }
    scratch.listed = found;
    if (found == 0) return true;
    if (left_.is_wide || right_.mantissas.is_wide() || reach > kMostReach) return false;
    add_listed(block, chunk, 1, scratch.sums.data(), block.width, scratch);
    return true;
  }

  template <class Sum>
  void add_listed(const Block& block, const Chunk& chunk, int weight, Sum* sums, Index stride,
                  Scratch& scratch) const {
    const Panels panels = {scratch.panels.data(), codings_[0], chunk.groups, block.width, panel_};
    RowOutlier* first = scratch.outliers.data();
    add_outliers(first, first + scratch.listed, panels, weight, sums, stride);
  }

  // Counts the vectors in the next panel, when `columns` columns are left.
  [[nodiscard]] unsigned vectors_in(Index columns) const {
    return static_cast<unsigned>(std::min(columns, panel_)) >> __builtin_ctz(tiles_.lanes);
  }

  void multiply_panels(const Block& block, Index groups, Tile tile, Spans spans = {},
                       const Row* fetched = nullptr, Index count = 0) const {
    const Tiles::ByWidth& by_width = terms_in(left_.coding) == 2 ? tiles_.words : tiles_.bytes;
    for (Index rest = block.width;; rest -= panel_) {
      const Index first = block.width - rest, end = std::min(first + panel_, block.columns);
      for (const Row* row = fetched; row != fetched + count; ++row) {
        for (Index c = first; c < end; c += kCacheLine / sizeof(float))
          __builtin_prefetch(result_.data + row->out + block.column + c, 0, 2);
      }
      if (spans_ > 0) {
        tiles_.spans[vectors_in(rest) - 1](tile, spans);
        spans.panel_sizes += tile.run_count;
        spans.panel_sums += tile.run_count * std::min(rest, panel_);
      } else {
        by_width[vectors_in(rest) - 1](tile);
      }
      if (rest <= panel_) return;
      tile.panel += panel_ * groups;
      tile.start += panel_;
      tile.sums += panel_;
    }
  }

  template <class Sum>
  void finish_rows(const Sum* sums, const Block& block, const Row* rows, Index count,
                   int slot) const {
    const Finish how = {rows,
                        count,
                        block.columns,
                        block.width,
                        result_.scales + block.column,
                        result_.bias + block.column,
                        result_.data + block.column};
    if (result_.finisher == nullptr) return finish(sums, how);
    result_.finisher->finish(sums, how, block.column, slot);
  }

  using Rows = std::array<const std::uint8_t*, kMaxTileRows>;

  const Left& left_;
  const Right& right_;
  const Result& result_;
  const bool has_outliers_ = left_.outliers != nullptr && !left_.outliers->empty();
  const Tiles& tiles_ = tiles();
  const Index panel_ = Index{tiles_.lanes} * tiles_.vectors;
  const int offset_ = left_.coding == Coding::kSmallBytes    ? left_.small_bytes->limit()
                      : left_.coding == Coding::kOffsetBytes ? 128
                                                             : 0;
  std::vector<Coding> codings_;
  std::vector<Chunk> chunks_;
  Index spans_ = 0;                      // It stays zero unless the product goes by spans.
  std::vector<std::int32_t> row_sizes_;  // For each tile of rows, the size of each span.
  Index block_rows_ = 0, block_columns_ = 0, row_blocks_ = 0, column_blocks_ = 0, slices_ = 1;
};

}  // namespace

void Left::add_run(Index offset, Index groups) {
  if (!runs.empty() && runs.back().offset + runs.back().groups * step == offset) {
    runs.back().groups += groups;
  } else {
    runs.push_back({offset, groups});
  }
}

RowCoding coding_for(Mantissas left, Mantissas right, Index columns, Index terms, Index step) {
  if (left.is_wide() || right.is_wide()) return {Coding::kWords, 0};
  if (tiles().row_bytes == RowBytes::kSigned || !left.has_negatives()) return {Coding::kBytes, 0};
  if (tiles().row_bytes == RowBytes::kUnsigned) return {Coding::kOffsetBytes, 0};
  // These are rough costs for one run of one row, counted in instructions.
  constexpr double kLookUp = 25, kListing = 30, kAdding = 4, kNegligibleShare = 0.005;
  const auto vectors = static_cast<double>(ceil_div(columns, tiles().lanes));
  const double saved =
      vectors * static_cast<double>(2 * ceil_div(terms, 2) - 3 * ceil_div(terms, 4)) - kLookUp;
  if (saved <= 0 || step <= 0 || (step & (step - 1)) != 0) return {Coding::kWords, 0};
  int limit = SmallBytes::kLeastLimit;
  double share = SmallBytes::share_beyond(limit, left);
  if (share > kNegligibleShare) {
    limit = SmallBytes::limit_beside(right);
    share = SmallBytes::share_beyond(limit, left);
  }
  const double added = share * static_cast<double>(terms) * (kListing + kAdding * vectors);
  return {added < saved ? Coding::kSmallBytes : Coding::kWords, limit};
}

void multiply(const Left& left, const Right& right, const Result& result) {
  if (left.rows > 0 && right.columns > 0) Product(left, right, result).run();
}

}  // namespace lowprec
