// The gradient of a plain convolution's kernel, for any range of its filters.
#pragma once

#include "conv/patches.h"
#include "conv/weight_outliers.h"

namespace lowprec {

class Correlation {
 public:
  // The arguments are those of `weight_gradient`. The operands are rearranged here, once.
  Correlation(const Geometry& g, const Fixed& input, const Fixed& gradient, const float* unrounded)
      : g_(g),
        largest_(input.exponents.largest()),
        of_input_(ChannelOutliers::of_input(g, input, unrounded)),
        of_gradient_(ChannelOutliers::of_gradient(g, input, gradient)),
        x_exponents_(g.is_transposed ? gradient.exponents : Exponents{&largest_, 1}),
        y_(g.is_transposed ? input.mantissas : gradient.mantissas),
        images_(g, g.is_transposed ? gradient.mantissas : input.mantissas, y_),
        steps_((g.is_transposed ? Exponents{&largest_, 1} : gradient.exponents).steps(g.filters)),
        zeros_(g.filters) {}

  // Writes the gradient of a kernel that has only `count` filters, from `first` on.
  void write(Index first, Index count, float* dw) const {
    const bool swaps = g_.is_transposed, has_any = !of_input_.empty() || !of_gradient_.empty();
    WeightOutliers outliers(swaps ? of_gradient_ : of_input_, swaps ? of_input_ : of_gradient_,
                            g_.channels, {g_.filters, first, count});
    const auto terms = [&](Index first_group, Index groups, Index* offsets) {
      images_.terms(first_group, groups, offsets);
    };
    multiply(images_.rows(x_exponents_, count),
             {{y_.values.from(first), y_.size - first}, count, 1, terms},
             {dw, &steps_[first], zeros_.data(), has_any ? &outliers : nullptr});
  }

 private:
  const Geometry& g_;
  std::int32_t largest_;
  ChannelOutliers of_input_, of_gradient_;
  Exponents x_exponents_;
  Mantissas y_;
  Interleaved images_;
  std::vector<float> steps_, zeros_;
};

}  // namespace lowprec
