// The thread pool of all kernels. TensorFlow's C API does not give access to its own.
#pragma once

#include <functional>

#include "base/types.h"

namespace lowprec {

// Sets the number of threads. No kernel may be running.
void set_threads(int count);
int threads();

// Runs `body(task, slot)` for each task, on the caller's thread and on those that are free. A slot
// is below `threads()`, and belongs to one thread for the whole call. Nested calls run serially.
void parallel_for(Index tasks, const std::function<void(Index, int)>& body);

// Calls `body(first, end)` in parallel, on ranges of at most `per_task` of the `items`.
inline void in_ranges(Index items, Index per_task, const std::function<void(Index, Index)>& body) {
  parallel_for(ceil_div(items, per_task), [&](Index task, int /*slot*/) {
    body(task * per_task, std::min(items, (task + 1) * per_task));
  });
}

// Calls `body(part)` for parts that can each use all threads. Many of them run in parallel instead.
inline void each_part(Index parts, const std::function<void(Index)>& body) {
  if (parts >= Index{4} * threads())
    return parallel_for(parts, [&](Index part, int /*slot*/) { body(part); });
  for (Index part = 0; part < parts; ++part) body(part);
}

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
