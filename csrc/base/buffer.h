// Allocates the kernels' temporary memory.
#pragma once

#include <memory>

#include "base/types.h"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace lowprec {

// Asks Linux for huge pages, since touching fresh memory in 4 KiB pages can take longer than the
// product that fills it.
inline void prefer_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] std::size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr std::size_t kHugePage = 2 << 20, kFresh = 32 << 20;  // malloc recycles smaller blocks.
  if (bytes >= kFresh && std::align(kHugePage, kHugePage, data, bytes) != nullptr) {
    madvise(data, bytes - bytes % kHugePage, MADV_HUGEPAGE);
  }
#endif
}

// Both of these give memory that is aligned to a cache line.
inline std::shared_ptr<void> from_the_heap(std::size_t bytes) {
  static constexpr std::align_val_t kAlignment{64};
  return {::operator new(bytes, kAlignment), [](void* own) { ::operator delete(own, kAlignment); }};
}
// The ops make this TensorFlow's allocator. The heap would keep a large block for each thread.
inline std::shared_ptr<void> (*from_the_pool)(std::size_t bytes) = from_the_heap;

// An array that is not initialized, and is aligned to a cache line.
template <class T>
class Buffer {
 public:
  // Makes room for `count` values. The contents are lost if it has to grow.
  T* reserve(Index count) {
    if (count > capacity_ || !memory_) {
      const std::size_t bytes = count * sizeof(T);
      memory_.reset();
      memory_ = bytes < kLarge ? from_the_heap(bytes) : from_the_pool(bytes);
      capacity_ = count;
      prefer_huge_pages(data(), bytes);
    }
    return data();
  }
  [[nodiscard]] T* data() const { return static_cast<T*>(memory_.get()); }

 private:
  static constexpr std::size_t kLarge = 1 << 18;

  std::shared_ptr<void> memory_;
  Index capacity_ = 0;
};

}  // namespace lowprec
