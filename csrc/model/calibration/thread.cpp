#include "model/calibration/thread.h"

#include <ATen/Parallel.h>
#include <sys/resource.h>

#include <algorithm>
#include <list>
#include <mutex>
#include <system_error>
#include <utility>

namespace quip::model {
namespace {

/// Python's interpreter and the maths libraries need a few hundred kilobytes.
constexpr size_t kLeastStackBytes = size_t{1} << 20;

size_t usual_stack_bytes() {
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  size_t bytes = 0;
  pthread_attr_getstacksize(&attributes, &bytes);
  pthread_attr_destroy(&attributes);
  return std::max(bytes, kLeastStackBytes);
}

}  // namespace

Thread::Thread(size_t stack_bytes, std::function<void()> body) : body_(std::move(body)) {
  const auto run = [](void* self) -> void* {
    static_cast<Thread*>(self)->body_();
    return nullptr;
  };
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, stack_bytes);
  const int error = pthread_create(&handle_, &attributes, run, this);
  pthread_attr_destroy(&attributes);
  if (error != 0) {
    throw std::system_error(error, std::generic_category(),
                            "no thread could be started; give fewer, larger batches");
  }
}

Thread::~Thread() { pthread_join(handle_, nullptr); }

size_t stack_bytes_for(size_t count) {
  constexpr size_t kAllStacks = 512;  // In units of the least, as is the result.
  const size_t share = std::max<size_t>(1, kAllStacks / std::max<size_t>(count, 1));
  return std::min(share * kLeastStackBytes, usual_stack_bytes());
}

void require_room_for_team() {
  // The spare ones stand for what a new thread allocates before it can throw, such as its locals.
  constexpr int kSpareThreads = 2;
  std::mutex gate;
  std::list<Thread> trials;
  const std::lock_guard closed(gate);
  for (int index = 0; index < at::get_num_threads() + kSpareThreads; ++index) {
    trials.emplace_back(usual_stack_bytes(), [&] { const std::lock_guard passing(gate); });
  }
}

void start_team() {
  if (at::get_num_threads() == 1) return;
  require_room_for_team();
  at::parallel_for(0, at::get_num_threads(), 1, [](int64_t /*first*/, int64_t /*last*/) {});
}

bool has_memory_limit() {
  const auto is_limited = [](auto resource) {
    rlimit limit{};
    return getrlimit(resource, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY;
  };
  return is_limited(RLIMIT_AS) || is_limited(RLIMIT_DATA);
}

}  // namespace quip::model
