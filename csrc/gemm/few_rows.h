// A matrix product of a few rows, as in generating text. It reads the kernel once, where it lies.
//
// Packing the kernel for the tiles would take longer than the whole of this.
#pragma once

#include "base/side_list.h"
#include "gemm/matrix.h"

namespace lowprec {

constexpr Index kFewRows = 3;

struct FewRows {
  Mantissas mantissas;
  Exponents exponents;
  SideList outliers;
  Index count;
};

// The kernel is [terms, columns], or if it `is_transposed` [columns, terms]. None is empty.
void multiply(const FewRows& left, Mantissas kernel, bool is_transposed, const Result& result);

}  // namespace lowprec
