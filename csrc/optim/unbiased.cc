// The lazy update of one piece with an accumulator that is right on average, operation for
// operation as `_in_fine_steps` does it in tf_lowprec/updates/lazy.py.
#include "optim/thresholds.h"
#include "optim/update.h"

namespace lowprec {
namespace {

template <class Weight, class Word>
void move(const Piece& piece, const Part& accumulator, const float* decrements, int n) {
  vectorized([=, &piece, &accumulator](auto /*width*/) {
    Weight weight(piece.weight);
    const typename Weight::template Of<Word> acc(accumulator);
    const Thresholds thresholds(0, piece.coefficients.threshold, piece.first);
    const float decay = piece.coefficients.decay, scale = acc.limit + 1, inverse = 1 / scale;
    LOWPREC_INDEPENDENT
    for (int i = 0; i < n; ++i) {
      const float theta = weight.get(i), u = decrements[i] + theta * decay;
      if constexpr (Weight::kWrites) {
        const float steps = weight.in_steps(i, theta), whole = nearest(steps);
        const float to_fine = weight.in_steps(i, scale);
        const float held = (steps - whole) * scale - acc.get(i) * to_fine;
        const float near = nearest(held), rest = (held - near) - u * to_fine;
        const float fine = near + __builtin_ceilf(rest - thresholds.share(i));
        const float change = __builtin_floorf(fine * inverse + 0.5F);
        const float mantissa = unless_pruned(theta, u, clip(whole + change, weight.limit));
        weight.put(i, mantissa);
        acc.put(i, clip((mantissa - whole) * scale - fine, acc.limit));
      } else {
        weight.raise(i, unless_pruned(theta, u, (theta - acc.get(i)) - u));
      }
    }
    weight.close();
  });
}

}  // namespace

// Without an accumulator the fine steps are the weight's own, and bytes of zero stand in for it.
void move_weights_unbiased(const Piece& piece, const float* u, int n) {
  alignas(64) std::array<std::int8_t, kStrip> zeros;
  Part own = piece.accumulator;
  if (own.limit == 0) {
    zeros.fill(0);
    own.stored.data = zeros.data();
  }
  with_cells(piece, piece.weight.stored.type, [&](auto* cells) {
    using Weight = std::remove_pointer_t<decltype(cells)>;
    if (own.stored.type == Type::kInt8) return move<Weight, std::int8_t>(piece, own, u, n);
    if (own.stored.type == Type::kInt16) return move<Weight, std::int16_t>(piece, own, u, n);
    move<Weight, std::int32_t>(piece, own, u, n);
  });
}

}  // namespace lowprec
