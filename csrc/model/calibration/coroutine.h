#pragma once

#include <condition_variable>
#include <exception>
#include <functional>
#include <mutex>
#include <thread>

namespace quip::model {

/// A function that can pause anywhere in its call stack, which may hold a user's code and an
/// interpreter. It has a thread for that stack, but never runs at the same time as its owner.
class Coroutine {
 public:
  /// `body` starts at the first resume, under the creating thread's autocast and other modes.
  explicit Coroutine(std::function<void()> body);
  Coroutine(const Coroutine&) = delete;
  Coroutine& operator=(const Coroutine&) = delete;
  /// Unwinds a paused body, by throwing from its pause.
  ~Coroutine();

  /// For the owner: runs the body until it pauses or ends. Rethrows what the body throws.
  void resume();
  /// For the body.
  void pause();
  bool finished() const { return finished_; }

 private:
  void hand_over(bool to_body);

  std::function<void()> body_;
  std::mutex mutex_;
  std::condition_variable turn_changed_;
  bool bodys_turn_ = false;
  bool finished_ = false;
  bool cancelled_ = false;
  std::exception_ptr error_;
  std::thread thread_;
};

}  // namespace quip::model
