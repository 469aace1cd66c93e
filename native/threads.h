// The one thread pool. TensorFlow's C API lends none.
#pragma once

#include <functional>

#include "common.h"

namespace lowprec {

// Not while a kernel runs.
void set_threads(int count);
int threads();

// Runs `body(task, slot)` for each task, on the caller's thread and on those that are free. A slot
// is below `threads()`, and belongs to one thread for the whole call. Nested calls run serially.
void parallel_for(Index tasks, const std::function<void(Index, int)>& body);

// Treats subnormal numbers as zero while it lives, as TensorFlow's own kernels do.
class FlushToZero {
 public:
  FlushToZero();
  ~FlushToZero();
  FlushToZero(const FlushToZero&) = delete;
  FlushToZero& operator=(const FlushToZero&) = delete;

 private:
  std::uint64_t before_;
};

}  // namespace lowprec
