#include "model/calibration/coroutine.h"

#include <ATen/Parallel.h>
#include <ATen/ThreadLocalState.h>
#include <c10/core/StreamGuard.h>
#include <c10/core/impl/VirtualGuardImpl.h>

#include <stdexcept>
#include <utility>

#include "base/heap.h"
#include "base/openmp.h"

#ifdef __linux__
// mkl_thread_free_buffers, under the name that torch exports. Null in a torch without MKL.
extern "C" [[gnu::weak]] void mkl_serv_thread_free_buffers();
#endif

namespace quip::model {
namespace {

/// GNU OpenMP keeps a team of threads, and MKL keeps megabytes of buffers, for each thread that has
/// used them. That is too much for hundreds of paused batches.
void release_thread_resources() {
#ifdef __linux__
  if (mkl_serv_thread_free_buffers != nullptr) mkl_serv_thread_free_buffers();
#endif
  release_thread_team();
}

}  // namespace

Coroutine::Coroutine(size_t stack_bytes, c10::Device device, std::function<void()> body)
    : stack_bytes_(stack_bytes),
      body_([body = std::move(body), modes = at::ThreadLocalState(),
             stream = c10::impl::VirtualGuardImpl(device.type()).getStream(device)] {
        at::init_num_threads();
        const at::ThreadLocalStateGuard guard(modes);
        // A new thread starts on the default stream, where it would race with the caller's.
        const c10::StreamGuard on_stream(stream);
        if (has_memory_limit()) start_team();
        body();
      }) {}

Coroutine::~Coroutine() {
  if (!thread_) return;
  cancelled_ = true;
  if (!finished_) hand_over(/*to_body=*/true);
  thread_.reset();
}

void Coroutine::hand_over(bool to_body) {
  std::unique_lock lock(mutex_);
  bodys_turn_ = to_body;
  turn_changed_.notify_one();
  turn_changed_.wait(lock, [&] { return bodys_turn_ != to_body; });
}

void Coroutine::resume() {
  if (finished_) return;
  if (!thread_) {
    require_room_for_team();
    thread_.emplace(stack_bytes_, [this] {
      std::unique_lock lock(mutex_);
      turn_changed_.wait(lock, [&] { return bodys_turn_; });
      lock.unlock();
      try {
        body_();
      } catch (...) {
        error_ = std::current_exception();
      }
      lock.lock();
      finished_ = true;
      bodys_turn_ = false;
      turn_changed_.notify_one();
    });
  }
  // The owner keeps its OpenMP team on purpose. With more threads than cores, GNU OpenMP's idle
  // threads sleep at once, and do not spin for milliseconds on a core that the body needs.
  hand_over(/*to_body=*/true);
  release_free_memory();
  if (error_) std::rethrow_exception(std::exchange(error_, nullptr));
}

void Coroutine::pause() {
  if (!cancelled_) {
    release_thread_resources();
    hand_over(/*to_body=*/false);
  }
  if (cancelled_) throw std::runtime_error("quip: this batch's run is no longer needed");
  if (has_memory_limit()) start_team();
}

}  // namespace quip::model
