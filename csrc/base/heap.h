#pragma once

#include <algorithm>
#include <chrono>

#ifdef __GLIBC__
#include <malloc.h>
#endif

namespace quip {

/// A heap keeps the gaps between the tensors that outlive a pass through the model, and those come
/// to several times the tensors' size. Giving them back takes time, so it is done now and then.
inline void release_free_memory() {
#ifdef __GLIBC__
  using Clock = std::chrono::steady_clock;
  thread_local Clock::time_point due;
  const Clock::time_point start = Clock::now();
  if (start < due) return;
  malloc_trim(0);
  due = start +
        std::max<Clock::duration>(std::chrono::milliseconds(200), 20 * (Clock::now() - start));
#endif
}

}  // namespace quip
