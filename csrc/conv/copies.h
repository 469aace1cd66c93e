// Copies operands in another order, so that a simpler kernel can take them.
#pragma once

#include "base/buffer.h"
#include "conv/products.h"
#include "gemm/scattered.h"

namespace lowprec {

// The order of a copy [blocks, lines, parts, length]. A run of `length` values comes from the
// offset `starts[block * parts + part] + line * step`. It is zeros if that start is `kAbsent`.
struct Order {
  Index lines, step, parts, length;
  std::vector<Index> starts;

  [[nodiscard]] Index size() const { return static_cast<Index>(starts.size()) * lines * length; }
};

void gather(Values from, const Order& order, void* to);
// Puts each run back where it comes from. None may be absent.
void scatter(const float* from, const Order& order, float* to);

// Values of any type in another order. Without any to gather from, it is null.
class Gathered {
 public:
  Gathered(Values from, const Order& order);

  [[nodiscard]] Mantissas mantissas() const { return {{bytes_.data(), type_}, size_}; }
  [[nodiscard]] const float* floats() const {
    return static_cast<const float*>(mantissas().values.data);
  }

 private:
  Type type_;
  Index size_;
  Buffer<char> bytes_;
};

// An operand whose outliers can be looked up in any order.
struct Indexed {
  explicit Indexed(const Fixed& operand);

  Values values;
  Scattered outliers;
};

// The mantissas and the outliers of an operand in another order.
class Copy {
 public:
  Copy(const Indexed& from, const Order& order);

  [[nodiscard]] Fixed with(Exponents exponents) const {
    return {values_.mantissas(), exponents, SideList::of(outliers_)};
  }

 private:
  Gathered values_;
  std::vector<Outlier> outliers_;
};

}  // namespace lowprec
