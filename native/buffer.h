// Large blocks of memory.
#pragma once

#include <memory>

#include "common.h"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace lowprec {

// Touching fresh memory in 4 KiB pages can take longer than the product that fills it.
inline void prefer_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] std::size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr std::size_t kHugePage = 2 << 20, kFresh = 32 << 20;  // malloc recycles smaller blocks.
  if (bytes >= kFresh && std::align(kHugePage, kHugePage, data, bytes) != nullptr) {
    madvise(data, bytes - bytes % kHugePage, MADV_HUGEPAGE);
  }
#endif
}

// Uninitialized, and aligned to a cache line.
template <class T>
class Buffer {
 public:
  // The contents are lost if it has to grow.
  T* reserve(Index count) {
    if (count > capacity_ || !memory_) {
      std::size_t bytes = count * sizeof(T) + 64;
      memory_.reset(new char[bytes]);
      void* start = memory_.get();
      data_ = static_cast<T*>(std::align(64, count * sizeof(T), start, bytes));
      capacity_ = count;
      prefer_huge_pages(data_, bytes);
    }
    return data_;
  }
  [[nodiscard]] T* data() const { return data_; }

 private:
  std::unique_ptr<char[]> memory_;
  T* data_ = nullptr;
  Index capacity_ = 0;
};

}  // namespace lowprec
