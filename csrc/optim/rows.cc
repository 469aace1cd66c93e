// Updates some rows of a table, and leaves the others alone: it gathers the rows, updates them as a
// variable of their own, and writes them back. tf_lowprec/backend/portable/rows.py does the same.
#include <deque>

#include "base/buffer.h"
#include "optim/update.h"

namespace lowprec {
namespace {

// The named rows of one array. If they lie side by side, they stay there until `set_aside`.
class Gathered {
 public:
  Gathered(void* table, Index row_bytes, const Gradient& named)
      : table_(static_cast<char*>(table)), row_bytes_(row_bytes), named_(named) {
    if (named.ids[named.count - 1] - named.ids[0] >= named.count) set_aside();
  }

  void* data() { return copy_.data() == nullptr ? source(0) : copy_.data(); }
  void set_aside() {
    if (copy_.data() != nullptr) return;
    copy_.reserve(named_.count * row_bytes_);
    for (Index i = 0; i < named_.count; ++i) std::memcpy(row(i), source(i), row_bytes_);
  }
  void write_back() {
    for (Index i = 0; copy_.data() != nullptr && i < named_.count; ++i)
      std::memcpy(source(i), row(i), row_bytes_);
  }

 private:
  char* row(Index i) { return copy_.data() + i * row_bytes_; }
  char* source(Index i) { return table_ + named_.ids[i] * row_bytes_; }

  char* table_;
  Index row_bytes_;
  const Gradient& named_;
  Buffer<char> copy_;
};

}  // namespace

bool update_rows(const Variable& table, Shape named, const Gradient& gradient,
                 const Equations& equations, Coefficients coefficients) {
  if (named.size() == 0) return true;
  if (named.size() == table.shape.size()) {
    return update(table, {gradient.values}, equations, coefficients);
  }
  std::deque<Gathered> gathered;
  std::deque<std::vector<std::int32_t>> shared;
  const auto gather = [&](Stored& part, Per per) {
    if (part.values.data == nullptr) return;
    const Index bytes = gradient.width * bytes_of(part.values.type), groups = named.groups(per);
    part.values.data = gathered.emplace_back(part.values.data, bytes, gradient).data();
    if (part.exponents == nullptr) return;
    if (groups == table.shape.groups(per)) {  // Other rows share these, so they may only rise.
      part.least = part.exponents;
      part.exponents = shared.emplace_back(part.least, part.least + groups).data();
    } else {
      const Index each = groups / gradient.count * bytes_of(Type::kInt32);
      part.exponents =
          static_cast<std::int32_t*>(gathered.emplace_back(part.exponents, each, gradient).data());
    }
  };
  Variable rows = table;
  rows.shape = named;
  gather(rows.weight, table.per);
  gather(rows.accumulator, table.per);
  for (Stored& slot : rows.slots) gather(slot, equations.per_of_slots(table.per));
  if (!update(rows, {gradient.values}, equations, coefficients)) return false;
  // To round the table anew would spoil the rows, which have the new exponents already.
  coarsen(table, rows, equations, coefficients, [&] {
    for (Gathered& array : gathered) array.set_aside();
  });
  for (Gathered& array : gathered) array.write_back();
  return true;
}

}  // namespace lowprec
