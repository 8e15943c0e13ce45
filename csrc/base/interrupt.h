// Lets the host stop long work, as Python must on Ctrl-C.
#pragma once

#include <chrono>
#include <functional>
#include <utility>

namespace quip {

/// While it lives, long work on this thread calls `poll` now and then, and stops if that throws.
class InterruptScope {
 public:
  explicit InterruptScope(std::function<void()> poll)
      : poll_(std::move(poll)), outer_(std::exchange(current(), this)) {}
  InterruptScope(const InterruptScope&) = delete;
  InterruptScope& operator=(const InterruptScope&) = delete;
  ~InterruptScope() { current() = outer_; }

  /// Cheap enough for any loop whose steps call ATen.
  static void check() {
    InterruptScope* scope = current();
    if (scope == nullptr || Clock::now() < scope->next_) return;
    scope->next_ = Clock::now() + std::chrono::milliseconds(50);
    scope->poll_();
  }

 private:
  using Clock = std::chrono::steady_clock;

  static InterruptScope*& current() {
    static thread_local InterruptScope* scope = nullptr;
    return scope;
  }

  std::function<void()> poll_;
  InterruptScope* outer_;
  Clock::time_point next_;
};

}  // namespace quip
