// Each thread keeps the small blocks that it has released, in one list for each power of two.
#include "storage.h"

#include <new>

namespace robust::detail {
namespace {

#if defined(ROBUST_SANITIZE)
constexpr int kSizes = 0;  // the sanitizer must see each block's own bounds and lifetime
#else
constexpr int kSizes = 15;  // from 64 bytes to 1 MiB
#endif
constexpr std::size_t kMostKept = 16 << 20;  // bytes
constexpr std::align_val_t kAligned{kAlignment};

struct Pool {
  void* heads[kSizes + 1] = {};  // a free block starts with the address of the next
  std::size_t kept = 0;

  void* pop(int size) {
    void* block = heads[size];
    heads[size] = *static_cast<void**>(block);
    kept -= kAlignment << size;
    return block;
  }
  void push(int size, void* block) {
    *static_cast<void**>(block) = heads[size];
    heads[size] = block;
    kept += kAlignment << size;
  }
  ~Pool() {
    for (int size = 0; size < kSizes; ++size) {
      while (heads[size]) operator delete(pop(size), kAligned);
    }
  }
};

thread_local Pool pool;

// The least s for which 2^s cache lines hold `bytes`.
int size_of(std::size_t bytes) {
  return bytes <= kAlignment ? 0 : 64 - __builtin_clzll((bytes - 1) / kAlignment);
}

}  // namespace

void* acquire(std::size_t bytes) {
  const int size = size_of(bytes);
  if (size >= kSizes) return operator new(bytes, kAligned);
  Pool& own = pool;
  return own.heads[size] ? own.pop(size) : operator new(kAlignment << size, kAligned);
}

void release(void* memory, std::size_t bytes) noexcept {
  const int size = size_of(bytes);
  Pool& own = pool;
  if (size < kSizes && own.kept < kMostKept) {
    own.push(size, memory);
  } else {
    operator delete(memory, kAligned);
  }
}

}  // namespace robust::detail
