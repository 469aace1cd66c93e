// AVX2: three instructions for 32 products of bytes, or two in a span, and two for 16 of words.
#ifdef __x86_64__
#include "simd/tiles/x86.h"
#define LOWPREC_TARGET LOWPREC_X86("avx2")
#include "simd/tiles/tile.h"

namespace lowprec {
namespace {

struct Avx2 : Lanes<Int32x8> {
  static constexpr int kRows = 5, kVectors = 2;

  LOWPREC_TARGET static Vector bytes(Vector sums, Vector a, Vector b) {
    const auto pairs = _mm256_maddubs_epi16((__m256i)a, (__m256i)b);
    return held(sums + (Vector)_mm256_madd_epi16(pairs, _mm256_set1_epi16(1)));
  }
  // Does what `bytes` does, into two sums of 16 bits in each lane.
  LOWPREC_TARGET static Vector narrow_bytes(Vector sums, Vector a, Vector b) {
    const auto pairs = _mm256_maddubs_epi16((__m256i)a, (__m256i)b);
    return held((Vector)_mm256_add_epi16((__m256i)sums, pairs));
  }
  LOWPREC_TARGET static Vector words(Vector sums, Vector a, Vector b) {
    return held(sums + (Vector)_mm256_madd_epi16((__m256i)a, (__m256i)b));
  }
};

// Adds one span's products to the tile's sums. If `kNarrow`, they are added up in 16 bits. The
// rows' offset makes those wrap around, but it is taken off at the start, so the result is right.
template <int kVectors, bool kNarrow>
[[gnu::always_inline]] LOWPREC_TARGET inline void add_span(
    const std::array<const std::uint8_t*, Avx2::kRows>& rows, Run span, Index step,
    const std::uint32_t* panel, const std::uint32_t* panel_sums, __m256i minus_offset,
    std::int32_t* out, Index stride) {
  using Vector = Avx2::Vector;
  constexpr Index kLanes = 8;
  Vector sums[Avx2::kRows][kVectors];
#pragma GCC unroll 2
  for (int v = 0; v < kVectors; ++v) {
    const auto own = (__m256i)Avx2::load(panel_sums + v * kLanes);
    const auto start = (Vector)(kNarrow ? _mm256_mullo_epi16(own, minus_offset)
                                        : _mm256_madd_epi16(own, minus_offset));
#pragma GCC unroll 8
    for (auto& row : sums) row[v] = start;
  }
  Index at = span.offset;
#pragma GCC unroll 16
  for (Index g = 0; g < (kNarrow ? kSpanGroups : span.groups); ++g, at += step) {
    add_group<Avx2, kNarrow ? Avx2::narrow_bytes : Avx2::bytes>(sums, rows.data(), at,
                                                                panel + g * kVectors * kLanes);
  }
#pragma GCC unroll 8
  for (int r = 0; r < Avx2::kRows; ++r, out += stride) {
#pragma GCC unroll 2
    for (int v = 0; v < kVectors; ++v) {
      const auto wide = _mm256_madd_epi16((__m256i)sums[r][v], _mm256_set1_epi16(1));
      Avx2::store(out + v * kLanes,
                  Avx2::load(out + v * kLanes) + (kNarrow ? (Vector)wide : sums[r][v]));
    }
  }
}

template <int kVectors>
LOWPREC_TARGET void multiply_spans(const Tile& given, const Spans& sizes) {
  constexpr Index kWidth = Index{8} * kVectors;
  const Tile tile = given;
  const Spans spans = sizes;
  std::array<const std::uint8_t*, Avx2::kRows> rows{};
  for (int r = 0; r < Avx2::kRows; ++r) {
    rows[r] = tile.rows[r];
    std::memcpy(tile.sums + r * tile.sums_stride, tile.start, kWidth * sizeof *tile.sums);
  }
  const __m256i minus_offset = _mm256_set1_epi16(static_cast<std::int16_t>(-spans.offset));
  const std::uint32_t* panel = tile.panel;
  for (Index s = 0; s < tile.run_count; panel += tile.runs[s++].groups * kWidth) {
    const Run span = tile.runs[s];
    const std::uint32_t* sums = spans.panel_sums + s * kWidth;
    if (span.groups == kSpanGroups &&
        spans.row_sizes[s] * spans.panel_sizes[s] <= kMostSpanProduct) {
      add_span<kVectors, true>(rows, span, tile.step, panel, sums, minus_offset, tile.sums,
                               tile.sums_stride);
    } else {
      add_span<kVectors, false>(rows, span, tile.step, panel, sums, minus_offset, tile.sums,
                                tile.sums_stride);
    }
  }
}

}  // namespace

const Tiles kAvx2Tiles = [] {
  Tiles tiles = tiles_for<Avx2>("avx2", RowBytes::kUpTo128);
  tiles.spans = {multiply_spans<1>, multiply_spans<2>};
  return tiles;
}();

}  // namespace lowprec
#endif
