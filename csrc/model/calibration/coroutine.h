#pragma once

#include <c10/core/Device.h>

#include <condition_variable>
#include <exception>
#include <functional>
#include <mutex>
#include <optional>

#include "model/calibration/thread.h"

namespace quip::model {

/// A function that can pause anywhere, even inside a user's code or an interpreter. A thread holds
/// its call stack, but that thread never runs at the same time as the coroutine's owner.
class Coroutine {
 public:
  /// `body` starts at the first resume, under the creating thread's autocast and other modes, and
  /// on its stream of `device`.
  Coroutine(size_t stack_bytes, c10::Device device, std::function<void()> body);
  Coroutine(const Coroutine&) = delete;
  Coroutine& operator=(const Coroutine&) = delete;
  /// Unwinds a paused body, by throwing from its pause.
  ~Coroutine();

  /// For the owner: runs the body until it pauses or ends. Rethrows what the body throws.
  void resume();
  /// For the body: returns control to the owner, until the next resume.
  void pause();
  bool finished() const { return finished_; }

 private:
  void hand_over(bool to_body);

  size_t stack_bytes_;
  std::function<void()> body_;
  std::mutex mutex_;
  std::condition_variable turn_changed_;
  bool bodys_turn_ = false;
  bool finished_ = false;
  bool cancelled_ = false;
  std::exception_ptr error_;
  std::optional<Thread> thread_;
};

}  // namespace quip::model
