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

// An array that is not initialized, and is aligned to a cache line.
template <class T>
class Buffer {
 public:
  // Makes room for `count` values. The contents are lost if it has to grow.
  T* reserve(Index count) {
    if (count > capacity_ || !memory_) {
      memory_.reset(static_cast<T*>(::operator new(count * sizeof(T), kAlignment)));
      capacity_ = count;
      prefer_huge_pages(data(), count * sizeof(T));
    }
    return data();
  }
  [[nodiscard]] T* data() const { return memory_.get(); }

 private:
  static constexpr std::align_val_t kAlignment{64};
  struct Free {
    void operator()(T* memory) const { ::operator delete(memory, kAlignment); }
  };

  std::unique_ptr<T, Free> memory_;
  Index capacity_ = 0;
};

}  // namespace lowprec
