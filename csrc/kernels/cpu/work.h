// How a stage's work is shared between threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>

#include "kernels/cpu/cpu.h"
#include "kernels/layout.h"

namespace quip::kernels::cpu {

/// The least work that pays for waking a thread: a few microseconds of each kind.
inline constexpr int64_t kMinTaskBytes = 32 << 10;    // bytes of codes times tokens
inline constexpr int64_t kMinTaskFeatures = 4 << 10;  // rotated features times tokens

class Work {
 public:
  /// `size` items of one `cost`, of which a task takes at most `most` at a time. Work of
  /// `task_cost` pays for waking a thread.
  Work(const Threads& threads, int64_t size, int64_t cost, int64_t task_cost, int64_t most)
      : threads_(threads),
        size_(size),
        tasks_(std::max<int64_t>(
            1, std::min<int64_t>({threads.count, size, size * cost / task_cost}))),
        least_(ceil_div(kLeastShare * task_cost, cost)),
        most_(std::min(most, ceil_div(size, tasks_))),
        balanced_(tasks_ > 1 && size * cost > kLongTask * task_cost * tasks_) {}

  int64_t tasks() const { return tasks_; }
  int64_t most() const { return most_; }

  /// Calls body(task, first, last) on ranges that cover the items.
  template <typename Body>
  void share(const Body& body) const {
    if (balanced_) return share_balanced(body);
    run([&](int64_t task) {
      const int64_t end = size_ * (task + 1) / tasks_;
      for (int64_t first = size_ * task / tasks_; first < end; first += most_) {
        body(task, first, std::min(first + most_, end));
      }
    });
  }

  /// Calls task(index) once for each task.
  template <typename Task>
  void run(Task task) const {
    if (tasks_ == 1) return task(0);
    threads_.run(
        tasks_, [](void* context, int64_t index) { (*static_cast<Task*>(context))(index); }, &task);
  }

 private:
  // In units of the task cost. Shorter tasks lose more by balancing than they gain.
  static constexpr int64_t kLongTask = 64;
  static constexpr int64_t kLeastShare = 4;

  // Cores differ in speed, by design or through their other load. So whenever a task is free, it
  // takes half of its share of what is left.
  template <typename Body>
  void share_balanced(const Body& body) const {
    std::atomic<int64_t> next = 0;
    run([&](int64_t task) {
      while (true) {
        const int64_t left = size_ - next.load(std::memory_order_relaxed);
        const int64_t count = std::min(std::max(left / (2 * tasks_), least_), most_);
        const int64_t first = next.fetch_add(count, std::memory_order_relaxed);
        if (first >= size_) return;
        body(task, first, std::min(first + count, size_));
      }
    });
  }

  const Threads& threads_;
  int64_t size_;
  int64_t tasks_;
  int64_t least_;
  int64_t most_;
  bool balanced_;
};

}  // namespace quip::kernels::cpu
