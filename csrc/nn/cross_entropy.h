// The softmax cross-entropy of logits and class indices. It makes no copy of the logits.
#pragma once

#include "base/types.h"

namespace lowprec {

struct CrossEntropy {
  Index rows, classes;
  const float* logits;
  const std::int64_t* labels;
  float* scales;  // Each row has two: its largest logit, and the sum of `exp(logit - largest)`.
};

// Each label has to be one of the classes. `best` gets each row's first class with its largest
// logit.
void cross_entropy(const CrossEntropy& how, float* losses, std::int64_t* best);

// `dlogits` may be the logits. These may be some of the classes, with the scales of all, and a
// label may then lie outside them.
void cross_entropy_gradient(const CrossEntropy& how, const float* dlosses, float* dlogits);

}  // namespace lowprec
