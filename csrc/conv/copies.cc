#include "conv/copies.h"

#include "base/threads.h"

namespace lowprec {
namespace {

constexpr Index kTaskSize = 1 << 15;

Index lines_in(const Order& order) { return order.size() / (order.parts * order.length); }
Index lines_per_task(const Order& order) { return ceil_div(kTaskSize, order.parts * order.length); }

// Calls `body(task, offset in the copy, offset in the original)` for each run, in parallel.
template <class Body>
void each_run(const Order& order, Body body) {
  const Index per_task = lines_per_task(order);
  in_ranges(lines_in(order), per_task, [&](Index first, Index end) {
    const Index* starts = &order.starts[first / order.lines * order.parts];
    Index line = first % order.lines, at = first * order.parts * order.length;
    for (Index i = first, task = first / per_task; i < end; ++i) {
      for (Index part = 0; part < order.parts; ++part, at += order.length)
        body(task, at, starts[part] == kAbsent ? kAbsent : starts[part] + line * order.step);
      if (++line < order.lines) continue;
      line = 0;
      starts += order.parts;
    }
  });
}

}  // namespace

void gather(Values from, const Order& order, void* to) {
  const Index size = bytes_of(from.type), bytes = order.length * size;
  each_run(order, [=](Index /*task*/, Index at, Index source) {
    char* const run = static_cast<char*>(to) + at * size;
    source == kAbsent ? std::memset(run, 0, bytes)
                      : std::memcpy(run, from.from(source).data, bytes);
  });
}

void scatter(const float* from, const Order& order, float* to) {
  each_run(order, [&](Index /*task*/, Index at, Index source) {
    std::copy_n(from + at, order.length, to + source);
  });
}

Gathered::Gathered(Values from, const Order& order) : type_(from.type), size_(order.size()) {
  if (from.data != nullptr) gather(from, order, bytes_.reserve(size_ * bytes_of(type_)));
}

Indexed::Indexed(const Fixed& operand) : values(operand.mantissas.values) {
  if (!operand.outliers.empty())
    outliers.assign({{operand.outliers.begin(), operand.outliers.end()}}, operand.mantissas.size);
}

Copy::Copy(const Indexed& from, const Order& order) : values_(from.values, order) {
  if (from.outliers.empty()) return;
  OutliersByTask found(ceil_div(lines_in(order), lines_per_task(order)));
  each_run(order, [&](Index task, Index at, Index source) {
    if (source == kAbsent) return;
    from.outliers.each(source, order.length, [&](Index offset, int mantissa) {
      found[task].emplace_back(at + offset, mantissa);
    });
  });
  for (const auto& part : found) outliers_.insert(outliers_.end(), part.begin(), part.end());
}

}  // namespace lowprec
