// The CPU kernels' entry points.
#pragma once

#include <cstdint>
#include <span>
#include <string_view>

#include "kernels/layer.h"

namespace quip::kernels::cpu {

/// The host's thread pool. Kernels start no threads of their own.
struct Threads {
  using Task = void (*)(void* context, int64_t index);

  int count = 1;
  /// Runs task(context, i) for each i below `tasks` and waits for all. They may run one after
  /// another, so a task never waits for one that has not started. May be null if `count` is 1.
  void (*run)(int64_t tasks, Task task, void* context) = nullptr;
};

/// The kernels of one instruction set.
struct Kernel {
  std::string_view name;
  /// Whether this CPU and operating system can run it.
  bool (*supported)();
  /// The whole layer. A token's result depends neither on the others nor on the thread count.
  void (*linear)(const Layer& layer, const Tokens& tokens, const Threads& threads);
  /// Rounds rows first .. last - 1 of a block.
  void (*round_float)(const ColumnBlock<float>& block, int64_t first, int64_t last);
  void (*round_double)(const ColumnBlock<double>& block, int64_t first, int64_t last);
  void (*round_trellis)(const TrellisBlock& block, int64_t first, int64_t last);
};

/// Every kernel in this build, fastest first. The last, "portable", runs anywhere.
std::span<const Kernel> all_kernels();

/// The first of them that this CPU supports.
const Kernel& fastest_kernel();

/// Whether this CPU has instructions for products of bfloat16, which torch otherwise emulates.
bool multiplies_bfloat16();

}  // namespace quip::kernels::cpu
