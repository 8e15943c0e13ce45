#include "tests/kernels/cuda/shim.h"

#include <linux/futex.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <climits>
#include <cstdio>
#include <cstdlib>
#include <deque>
#include <numeric>
#include <random>
#include <stdexcept>
#include <string_view>
#include <thread>

#include "kernels/cuda/cuda.h"

namespace quip::kernels::cuda {

DeviceLimits device_limits(int /*device*/) { return shim::device().limits; }

namespace shim {
namespace {

using std::memory_order_acq_rel;
using std::memory_order_acquire;
using std::memory_order_relaxed;
using std::memory_order_release;

[[noreturn]] void fail(const char* problem, std::source_location site) {
  std::fprintf(stderr, "%s:%u: %s\n", site.file_name(), site.line(), problem);
  std::abort();
}

/// A number that threads can wait on. The standard library's waits share bookkeeping between
/// threads, which ThreadSanitizer takes for synchronisation, and that would hide races.
class Counter {
 public:
  uint32_t value() const { return value_.load(memory_order_relaxed); }
  void advance(std::memory_order order) {
    value_.fetch_add(1, order);
    syscall(SYS_futex, &value_, FUTEX_WAKE_PRIVATE, INT_MAX);
  }
  void wait_for(uint32_t wanted, std::memory_order order) {
    for (uint32_t seen = value_.load(order); seen < wanted; seen = value_.load(order)) {
      syscall(SYS_futex, &value_, FUTEX_WAIT_PRIVATE, seen, nullptr);
    }
  }

 private:
  std::atomic<uint32_t> value_ = 0;
};

class Barrier {
 public:
  explicit Barrier(int threads, bool orders_memory = true)
      : threads_(threads), orders_memory_(orders_memory) {}

  void wait() {
    const uint32_t next = rounds_.value() + 1;
    if (arrived_.fetch_add(1, order(memory_order_acq_rel)) + 1 < threads_) {
      rounds_.wait_for(next, order(memory_order_acquire));
    } else {
      arrived_.store(0, memory_order_relaxed);
      rounds_.advance(order(memory_order_release));
    }
  }

 private:
  std::memory_order order(std::memory_order wanted) const {
    return orders_memory_ ? wanted : memory_order_relaxed;
  }

  int threads_;
  bool orders_memory_;
  std::atomic<int> arrived_ = 0;
  Counter rounds_;
};

/// A thread that outlives its launch, because starting one under a sanitizer takes a millisecond.
class Worker {
 public:
  ~Worker() { start(nullptr); }

  void start(std::function<void()> task) {
    task_ = std::move(task);
    started_.advance(memory_order_release);
  }
  void finish() { finished_.wait_for(started_.value(), memory_order_acquire); }

 private:
  void serve() {
    for (uint32_t next = 1;; ++next) {
      started_.wait_for(next, memory_order_acquire);
      if (!task_) return;
      task_();
      finished_.advance(memory_order_release);
    }
  }

  std::function<void()> task_;
  Counter started_;
  Counter finished_;
  std::jthread thread_{[this] { serve(); }};
};

/// Checks that the threads of a group make their nth collective call from the same place.
class Convergence {
 public:
  void check(uint32_t call, std::source_location site) {
    const auto place = static_cast<uint32_t>(std::hash<std::string_view>()(site.file_name()) +
                                             size_t{site.line()} * 1000 + site.column());
    const uint64_t mine = (uint64_t{call} << 32) | place;
    const uint64_t other = last_.exchange(mine, memory_order_relaxed);
    if (other >> 32 == call && other != mine) fail("threads diverge at a barrier or shuffle", site);
  }

 private:
  std::atomic<uint64_t> last_ = 0;
};

struct Warp {
  Barrier barrier{kWarpSize, /*orders_memory=*/false};  // a shuffle is no fence
  Barrier fence{kWarpSize};
  Convergence convergence;
  Offers::Slots slots[2];  // with two in turn, an exchange needs only one barrier
};

/// Runs one block at a time.
struct Multiprocessor {
  explicit Multiprocessor(const Grid& grid)
      : barrier(grid.threads), warps(grid.threads / kWarpSize), shared(grid.shared_bytes) {}

  Barrier barrier;
  Convergence convergence;
  std::vector<Warp> warps;
  std::vector<unsigned char> shared;  // operator new aligns it to 16 bytes
};

struct Launch {
  std::vector<unsigned> order;
  Counter turns;  // relaxed, so that taking turns orders no memory access
  std::deque<Multiprocessor> multiprocessors;
};

struct Thread {
  Launch* launch = nullptr;
  Multiprocessor* multiprocessor = nullptr;
  uint32_t turn = 0;
  uint32_t block_calls = 0;
  uint32_t warp_calls = 0;
  uint32_t exchanges = 0;

  Warp& warp() const { return multiprocessor->warps[position.thread.x / kWarpSize]; }
};
thread_local constinit Thread self;

bool leads_block() { return position.thread.x == 0; }

void wait_for_block(std::source_location site = std::source_location::current()) {
  self.warp().convergence.check(++self.warp_calls, site);
  self.multiprocessor->convergence.check(++self.block_calls, site);
  self.multiprocessor->barrier.wait();
}

void wait_for_turn() {
  if (device().order != Order::kTogether) {
    self.launch->turns.wait_for(self.turn, memory_order_relaxed);
  }
}
void end_turn() { self.launch->turns.advance(memory_order_relaxed); }

/// Notes the barrier, and says whether the test has taken it out.
bool removed(std::source_location site) {
  const bool noting = leads_block() && position.block.x == 0;
  if (!noting && device().removed_barrier.empty()) return false;
  const std::string_view path = site.file_name();
  const std::string name =
      std::string(path.substr(path.rfind('/') + 1)) + ':' + std::to_string(site.line());
  std::vector<std::string>& reached = device().barriers_reached;
  if (noting && std::ranges::find(reached, name) == reached.end()) reached.push_back(name);
  return name == device().removed_barrier;
}

void run_thread(Launch& launch, const Grid& grid, size_t slot, unsigned thread,
                const std::function<void()>& kernel) {
  Multiprocessor& multiprocessor = launch.multiprocessors[slot];
  self = {.launch = &launch, .multiprocessor = &multiprocessor};
  for (size_t rank = slot; rank < launch.order.size(); rank += launch.multiprocessors.size()) {
    position = {.thread = {thread},
                .block = {launch.order[rank]},
                .block_size = {static_cast<unsigned>(grid.threads)},
                .grid_size = {static_cast<unsigned>(grid.blocks)},
                .shared = multiprocessor.shared.data()};
    self.turn = rank;
    if (leads_block()) {
      wait_for_turn();
      std::ranges::fill(multiprocessor.shared, 0xff);
    }
    wait_for_block();
    kernel();
    if (grid.starts_early && !position.follows_previous_launch) {
      fail("a kernel that starts early must wait for the launch before", {});
    }
    wait_for_block();
    if (leads_block()) end_turn();
  }
}

}  // namespace

Device& device() {
  static Device instance;
  return instance;
}

void run(const Grid& grid, const std::function<void()>& kernel) {
  const DeviceLimits& limits = device().limits;
  if (grid.blocks < 1 || grid.threads < 1 || grid.threads > 1024 || grid.threads % kWarpSize != 0 ||
      grid.shared_bytes > limits.shared_bytes_per_block ||
      (grid.starts_early && limits.architecture < 90)) {
    throw std::runtime_error("the launch exceeds the device's limits");
  }

  Launch launch{.order = std::vector<unsigned>(grid.blocks)};
  std::iota(launch.order.begin(), launch.order.end(), 0);
  if (device().order == Order::kBackward) std::ranges::reverse(launch.order);
  if (device().order == Order::kShuffled) {
    std::ranges::shuffle(launch.order, std::mt19937(device().launches + grid.shared_bytes));
  }
  for (int i = 0; i < std::min(grid.blocks, limits.multiprocessors); ++i) {
    launch.multiprocessors.emplace_back(grid);
  }
  ++device().launches;

  static std::deque<Worker> workers;
  const size_t threads = launch.multiprocessors.size() * grid.threads;
  while (workers.size() < threads) workers.emplace_back();
  for (size_t i = 0; i < threads; ++i) {
    workers[i].start(
        [&, i] { run_thread(launch, grid, i / grid.threads, i % grid.threads, kernel); });
  }
  for (size_t i = 0; i < threads; ++i) workers[i].finish();
}

void sync_block(std::source_location site) {
  if (!removed(site)) wait_for_block(site);
}

void sync_warp(std::source_location site) {
  if (removed(site)) return;
  self.warp().convergence.check(++self.warp_calls, site);
  self.warp().fence.wait();
}

Offers exchange(std::span<const uint32_t> words, std::source_location site) {
  Warp& warp = self.warp();
  warp.convergence.check(++self.warp_calls, site);
  const uint64_t number = ++self.exchanges;
  Offers::Slots& slots = warp.slots[number % 2];
  std::atomic<uint64_t>* slot = slots[position.thread.x % kWarpSize];
  for (const uint32_t word : words) (slot++)->store((number << 32) | word, memory_order_relaxed);
  warp.barrier.wait();
  return {slots, number};
}

uint32_t shuffle_xor(unsigned mask, uint32_t value, int distance, std::source_location site) {
  if (mask != 0xffffffffU) fail("the shim shuffles whole warps only", site);
  const auto lane = static_cast<int>(position.thread.x % kWarpSize);
  return exchange({&value, 1}, site).word(lane ^ distance, 0);
}

}  // namespace shim
}  // namespace quip::kernels::cuda
