#include "simd/cpu.h"

#include <random>

#include "base/threads.h"
#include "simd/vectors.h"

#ifdef __x86_64__
#include <cpuid.h>
#elif defined(__aarch64__) && defined(__linux__)
#include <sys/auxv.h>
#endif

namespace lowprec {
namespace {

const Tiles* tiles_in_use = &kScalarTiles;

#ifdef __x86_64__
[[maybe_unused]] bool has_avx_vnni() {
  unsigned a = 0, b = 0, c = 0, d = 0;
  return __get_cpuid_count(7, 1, &a, &b, &c, &d) != 0 && (a & (1U << 4)) != 0;
}
#endif

// Computes a tile's sums for one row with the scalar tile, four columns at a time.
void scalar_sums(bool words, const Tile& tile, int row, Index width, std::int32_t* sums) {
  const Index groups = tile.runs[0].groups + tile.runs[1].groups;
  const std::array<const std::uint8_t*, 2> rows = {tile.rows[row], tile.rows[row]};
  for (Index c = 0; c < width; c += 4) {
    std::vector<std::uint32_t> panel;
    for (Index g = 0; g < groups; ++g) {
      panel.insert(panel.end(), tile.panel + g * width + c, tile.panel + g * width + c + 4);
    }
    const Tile part = {rows.data(),  tile.runs,      2,        tile.step,
                       panel.data(), tile.start + c, sums + c, 0};
    (words ? kScalarTiles.words : kScalarTiles.bytes)[0](part);
  }
}

bool agrees(const Tiles& tiles, bool words, int vectors, std::uint32_t seed) {
  constexpr std::array<Run, 2> kRuns = {{{1, 5}, {70, 14}}};
  constexpr Index kStep = 8, kGroups = 19, kRowBytes = 200;
  const Index width = Index{vectors} * tiles.lanes;
  std::mt19937 random(seed);
  // Seed 0 gives the largest products. Words in the panel have 8 bits, so that no sum overflows.
  std::vector<std::uint8_t> left(tiles.rows * kRowBytes);
  const bool is_signed = words || tiles.row_bytes == RowBytes::kSigned;
  for (auto& byte : left) byte = seed == 0 ? 127 : random() & (is_signed ? 255 : 127);
  std::vector<std::uint32_t> panel(kGroups * width);
  for (auto& group : panel) {
    group = seed == 0 ? 0x80808080 : random();
    if (words) group = (group & 0x007F007F) | ((group >> 15) & 0x00010001) * 0xFF80;
  }
  std::vector<std::int32_t> start(width), sums(tiles.rows * width), right(sums.size());
  for (auto& value : start) value = static_cast<std::int16_t>(random());
  std::array<const std::uint8_t*, kMaxTileRows> rows{};
  for (int r = 0; r < tiles.rows; ++r) rows[r] = left.data() + r * kRowBytes;
  const Tile tile = {rows.data(),  kRuns.data(), 2,           kStep,
                     panel.data(), start.data(), sums.data(), width};
  (words ? tiles.words : tiles.bytes)[vectors - 1](tile);
  for (int r = 0; r < tiles.rows; ++r) scalar_sums(words, tile, r, width, &right[r * width]);
  return sums == right;
}

// Compares one span of each width with the tile's own sums in 32 bits.
bool adds_spans(const Tiles& tiles, int vectors) {
  if (tiles.spans[0] == nullptr) return true;
  const Index width = Index{vectors} * tiles.lanes;
  std::mt19937 random(vectors);
  std::vector<std::uint8_t> left(8 * kSpanGroups + kMaxTileRows);
  for (auto& byte : left) byte = random() & 7;
  std::vector<std::uint32_t> panel(2 * kSpanGroups * width), unused(2 * width);
  for (auto& group : panel) group = random();
  std::array<const std::uint8_t*, kMaxTileRows> rows{};
  for (int r = 0; r < tiles.rows; ++r) rows[r] = left.data() + r;
  const std::array<Run, 2> runs = {{{0, kSpanGroups}, {4 * kSpanGroups, kSpanGroups}}};
  const std::array<std::int32_t, 2> sizes = {0, 1 << 15};
  std::vector<std::int32_t> start(width, 7), sums(tiles.rows * width), right(sums.size());
  Tile tile = {rows.data(), runs.data(), 2, 4, panel.data(), start.data(), sums.data(), width};
  tiles.spans[vectors - 1](tile, {sizes.data(), sizes.data(), unused.data(), 0});
  tile.sums = right.data();
  tiles.bytes[vectors - 1](tile);
  return sums == right;
}

bool adds_terms(const Tiles& tiles, int vectors) {
  const Index width = Index{vectors} * tiles.lanes;
  std::mt19937 random(vectors);
  constexpr Index kPanels = 9;  // Some of them go together, and one alone.
  std::vector<std::uint32_t> panel(kPanels * 3 * width);
  for (auto& group : panel) group = random();
  std::array<Term, 3> terms = {{{2, 127}, {0, 65 << 8}, {1, 100U << 24}}};
  std::vector<std::int32_t> sums(kPanels * width, 7);
  tiles.terms[vectors - 1](
      {terms.data(), &terms[1], terms.data() + 3, panel.data(), kPanels, 3, sums.data()});
  for (Index c = 0; c < kPanels * width; ++c) {
    const auto at = [&](Index g, int t) {
      return static_cast<std::int8_t>(panel[(c / width * 3 + g) * width + c % width] >> (8 * t));
    };
    if (sums[c] != 7 - 127 * at(2, 0) + 65 * at(0, 1) + 100 * at(1, 3)) return false;
  }
  return true;
}

}  // namespace

// The build defines `LOWPREC_WITHOUT_<NAME>` if the file of that name in `tiles/` does not compile.
std::vector<InstructionSet> supported_sets() {
  std::vector<InstructionSet> found;
#ifdef __x86_64__
  __builtin_cpu_init();
#ifndef LOWPREC_WITHOUT_AVX512
  if (__builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl")) {
#ifndef LOWPREC_WITHOUT_VNNI512
    if (__builtin_cpu_supports("avx512vnni")) found.push_back({&kVnni512Tiles, 16});
#endif
    found.push_back({&kAvx512Tiles, 16});
  }
#endif
#ifndef LOWPREC_WITHOUT_AVX2
  if (__builtin_cpu_supports("avx2")) {
#ifndef LOWPREC_WITHOUT_VNNI256
    if (has_avx_vnni()) found.push_back({&kVnni256Tiles, 8});
#endif
    found.push_back({&kAvx2Tiles, 8});
  }
#endif
#elif defined(__aarch64__) && !defined(LOWPREC_WITHOUT_ARM_DOT)
#ifdef __linux__
  if ((getauxval(AT_HWCAP) & HWCAP_ASIMDDP) != 0) found.push_back({&kDotTiles, 4});
#elif defined(__ARM_FEATURE_DOTPROD)
  found.push_back({&kDotTiles, 4});
#endif
#endif
  found.push_back({&kScalarTiles, 4});
  return found;
}

bool agrees_with_scalar(const Tiles& tiles) {
  for (int vectors = 1; vectors <= tiles.vectors; ++vectors) {
    if (!adds_terms(tiles, vectors) || !adds_spans(tiles, vectors)) return false;
    for (std::uint32_t seed = 0; seed < 2; ++seed) {
      if (!agrees(tiles, false, vectors, seed) || !agrees(tiles, true, vectors, seed)) return false;
    }
  }
  return true;
}

Index run_tiles() {
  constexpr Index kGroups = 64, kWidth = 64, kRepeats = 500, kTasks = 64;
  const Tiles& all = tiles();
  parallel_for(kTasks, [&](Index /*task*/, int /*slot*/) {
    alignas(64) const std::array<std::uint32_t, kGroups * kWidth> zeros{};
    alignas(64) std::array<std::int32_t, (kMaxTileRows + 1) * kWidth> sums{};
    std::array<const std::uint8_t*, kMaxTileRows> rows{};
    rows.fill(reinterpret_cast<const std::uint8_t*>(zeros.data()));
    const Run run = {0, kGroups};
    const Tile tile = {rows.data(), &run, 1, 4, zeros.data(), sums.data(), &sums[kWidth], kWidth};
    std::array<Run, kGroups / kSpanGroups> spans{};
    for (std::size_t s = 0; s < spans.size(); ++s)
      spans[s] = {static_cast<Index>(s) * 4 * kSpanGroups, kSpanGroups};
    Tile in_spans = tile;
    in_spans.runs = spans.data();
    in_spans.run_count = spans.size();
    for (Index i = 0; i < kRepeats; ++i) {
      if (const auto narrow = all.spans[all.vectors - 1]) {
        narrow(in_spans, {sums.data(), sums.data(), zeros.data(), 0});
      } else {
        all.bytes[all.vectors - 1](tile);
      }
    }
  });
  return kTasks * kRepeats * kGroups * 4 * all.rows * all.vectors * all.lanes;
}

void use(InstructionSet set) {
  tiles_in_use = set.tiles;
  lanes_in_use = set.lanes;
}

const Tiles& tiles() { return *tiles_in_use; }

}  // namespace lowprec
