// A CUDA device made of CPU threads, one for each CUDA thread.
//
// Only barriers order memory, as in CUDA, so ThreadSanitizer sees races that a warp's lockstep
// would hide. Shared memory is a heap block of its exact size that starts full of NaNs.
// Threads that reach different barriers, shuffles or mma instructions abort the process.
#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <source_location>
#include <span>
#include <string>
#include <vector>

#include "kernels/cuda/plan.h"

namespace quip::kernels::cuda::shim {

/// Blocks take turns in this order, or all run at once.
enum class Order { kForward, kBackward, kShuffled, kTogether };
inline constexpr Order kOrders[] = {Order::kForward, Order::kBackward, Order::kShuffled,
                                    Order::kTogether};

enum class Fragment { kNone, kA, kB, kC };

struct Device {
  /// Small, because every thread is a real one. Kernels take their sizes from the plan.
  DeviceLimits limits{.multiprocessors = 3,
                      .threads_per_block = 64,
                      .shared_bytes_per_block = 64 * 1024,
                      .l2_bytes = 1 << 20,
                      .architecture = 90};
  Order order = Order::kTogether;
  /// A barrier, named as in `barriers_reached`, that does nothing.
  std::string removed_barrier;
  /// An operand of m16n8k32 in which two registers change places.
  Fragment swapped_fragment = Fragment::kNone;

  int launches = 0;
  /// "file:line" of each barrier that the first thread of the first block has reached.
  std::vector<std::string> barriers_reached;
};

/// The device that launches run on. A test assigns to it first.
Device& device();

/// Runs `kernel` on every thread and waits.
void run(const Grid& grid, const std::function<void()>& kernel);

// For the threads of a launch.

struct Index {
  unsigned x = 0;
  unsigned y = 0;
};
struct Position {
  Index thread, block, block_size, grid_size;
  unsigned char* shared = nullptr;
  bool follows_previous_launch = false;
};
inline thread_local constinit Position position;

void sync_block(std::source_location site);
void sync_warp(std::source_location site);

/// The words that a warp's lanes gave to one exchange. They last until the warp's next.
struct Offers {
  static constexpr int kMaxWords = 6;
  /// Each holds its exchange's number above the word.
  using Slots = std::atomic<uint64_t>[kWarpSize][kMaxWords];

  const Slots& slots;
  uint64_t number;

  uint32_t word(int lane, int index) const {
    for (;;) {
      const uint64_t slot = slots[lane][index].load(std::memory_order_relaxed);
      if (slot >> 32 == number) return static_cast<uint32_t>(slot);
    }
  }
};

/// Waits for the whole warp, but orders no memory access.
Offers exchange(std::span<const uint32_t> words, std::source_location site);
uint32_t shuffle_xor(unsigned mask, uint32_t value, int distance, std::source_location site);

}  // namespace quip::kernels::cuda::shim
