// Plain C++, for any CPU. Every other tile is checked against this one.
#define LOWPREC_TARGET
#include "simd/tiles/tile.h"

namespace lowprec {
namespace {

template <class Term>
Int32x4 add_dots(Int32x4 sums, Int32x4 left, Int32x4 right) {
  using Group = std::array<Term, 4 / sizeof(Term)>;
  for (int lane = 0; lane < 4; ++lane) {
    const auto a = bit_cast<Group>(std::uint32_t{left[lane]});
    const auto b = bit_cast<Group>(std::uint32_t{right[lane]});
    for (std::size_t i = 0; i < a.size(); ++i) sums[lane] += a[i] * b[i];
  }
  return sums;
}

struct Scalar : Lanes<Int32x4> {
  static constexpr int kRows = 2, kVectors = 1;

  static Vector bytes(Vector sums, Vector a, Vector b) { return add_dots<std::int8_t>(sums, a, b); }
  static Vector words(Vector sums, Vector a, Vector b) {
    return add_dots<std::int16_t>(sums, a, b);
  }
};

}  // namespace

const Tiles kScalarTiles = tiles_for<Scalar>("scalar", RowBytes::kSigned);

}  // namespace lowprec
