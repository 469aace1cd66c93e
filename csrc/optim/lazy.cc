// The lazy update of one piece, operation for operation as in tf_lowprec/updates/lazy.py.
//
//   t = theta - (acc + u)      theta' = quantize(t)      acc' = theta' - t
#include "optim/update.h"

namespace lowprec {
namespace {

// A pruned weight, which is zero and has no decrement, stays zero whatever its accumulator holds.
template <class Weight, class Word, bool kTwoTerms>
void move_rounded(const Piece& piece, const Part& accumulator, const float* decrements, int n) {
  vectorized([=, &piece, &accumulator](auto /*width*/) {
    Weight weight(piece.weight);
    const typename Weight::template Of<Word> acc(accumulator);
    const float decay = piece.coefficients.decay, fine = acc.limit;
    LOWPREC_INDEPENDENT
    for (int i = 0; i < n; ++i) {
      const float theta = weight.get(i), u = decrements[i] + theta * decay;
      if constexpr (kTwoTerms) {  // `low` collects what the subtraction in `high` has lost.
        const float high = theta - u, taken = high - theta;
        const float low = ((theta - (high - taken)) - (u + taken)) - acc.get(i);
        if constexpr (Weight::kWrites) {
          const float a = weight.in_steps(i, high), b = weight.in_steps(i, low);
          const float guess = nearest(a + b);
          const float rounded = guess - nearest((guess - a) - b);
          const float mantissa = unless_pruned(theta, u, clip(rounded, weight.limit));
          weight.put(i, mantissa);
          acc.put(i, clip(nearest(((mantissa - a) - b) * (fine + 1)), fine));
        } else {
          weight.raise(i, unless_pruned(theta, u, high + low));
        }
      } else if constexpr (Weight::kWrites) {
        const float target = weight.in_steps(i, (theta - acc.get(i)) - u);
        const float mantissa = unless_pruned(theta, u, clip(nearest(target), weight.limit));
        weight.put(i, mantissa);
        acc.put(i, clip(nearest((mantissa - target) * (fine + 1)), fine));
      } else {
        weight.raise(i, unless_pruned(theta, u, (theta - acc.get(i)) - u));
      }
    }
    weight.close();
  });
}

template <class Weight>
void move_unrounded(const Piece& piece, const float* u, int n) {
  vectorized([=, &piece](auto /*width*/) {
    Weight weight(piece.weight);
    const float decay = piece.coefficients.decay;
    LOWPREC_INDEPENDENT
    for (int i = 0; i < n; ++i) {
      const float t = weight.get(i) - (u[i] + weight.get(i) * decay);
      if (!Weight::kWrites) weight.raise(i, t);
      weight.store(i, t);
    }
    weight.close();
  });
}

// Takes an accumulator of 16 or 32 bits.
void move_with(const Piece& piece, const Part& accumulator, const float* u, int n) {
  with_cells(piece, piece.weight.stored.type, [&](auto* cells) {
    using Weight = std::remove_pointer_t<decltype(cells)>;
    if (piece.weight.limit == 0) {
      return move_unrounded<typename Weight::template Of<float>>(piece, u, n);
    }
    with_flag(piece.two_terms, [&](auto two_terms) {
      const bool is_wide = accumulator.stored.type == Type::kInt32;
      (is_wide ? move_rounded<Weight, std::int32_t, two_terms()>
               : move_rounded<Weight, std::int16_t, two_terms()>)(piece, accumulator, u, n);
    });
  });
}

}  // namespace

// To keep the number of loops down, an accumulator of bytes is copied to 16-bit words and back, and
// words of zeros stand in for a missing one.
void move_weights(const Piece& piece, const float* u, int n) {
  const Part& own = piece.accumulator;
  if (own.stored.type != Type::kInt8) return move_with(piece, own, u, n);
  alignas(64) std::int16_t words[kStrip] = {};
  auto* bytes = static_cast<std::int8_t*>(own.stored.data);
  Part copy = own;
  copy.stored = {words, Type::kInt16};
  if (own.limit != 0) std::copy_n(bytes, n, words);
  move_with(piece, copy, u, n);
  if (piece.writes && own.limit != 0) std::copy_n(words, n, bytes);
}

}  // namespace lowprec
