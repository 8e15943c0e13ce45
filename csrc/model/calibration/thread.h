// Threads that are started only if there is room. OpenMP ends the process when there is none.
#pragma once

#include <pthread.h>

#include <cstddef>
#include <functional>

namespace quip::model {

/// Unlike std::thread, it takes the size of its stack.
class Thread {
 public:
  /// Throws if the system refuses. `body` must not throw.
  Thread(size_t stack_bytes, std::function<void()> body);
  Thread(const Thread&) = delete;
  Thread& operator=(const Thread&) = delete;
  /// Waits for the body to end.
  ~Thread();

 private:
  std::function<void()> body_;
  pthread_t handle_{};
};

/// The stack for each of `count` threads: the system's usual one, unless they are many.
size_t stack_bytes_for(size_t count);

/// Throws unless torch's team of threads, and a few more, could be started now.
void require_room_for_team();

/// The same, and then starts the calling thread's team before anything else can take the room.
void start_team();

/// Whether the process has a cap on its address space, which any allocation may bring close.
bool has_memory_limit();

}  // namespace quip::model
