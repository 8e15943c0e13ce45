// The CPU kernels' entry points.
#pragma once

#include <cstdint>
#include <span>
#include <string_view>

#include "kernels/cpu/stages.h"
#include "kernels/stack.h"

namespace quip::kernels::cpu {

/// The host's thread pool. Kernels start no threads of their own.
struct Threads {
  using Task = void (*)(void* context, int64_t index);

  int count = 1;
  /// Runs task(context, i) for each i below `tasks` and waits for all. They may run one after
  /// another, so a task never waits for one that has not started. May be null if `count` is 1.
  void (*run)(int64_t tasks, Task task, void* context) = nullptr;
};

/// Rows of an embedding that are summed. With no bounds, each row is a bag of its own.
struct Bags {
  std::span<const int64_t> bounds;  // [bags + 1], rising from 0 to the number of rows
  std::span<const float> shares;    // [rows]: what each is multiplied by
};

/// The kernels of one instruction set.
struct Kernel {
  std::string_view name;
  /// Whether this CPU and operating system can run it.
  bool (*supported)();
  const Stages& stages;

  /// Whole layers with one input, such as the bands of a head, or q, k and v. Their outputs lie
  /// side by side. A token's result depends neither on the others nor on the thread count.
  void linear(std::span<const Layer> layers, const Tokens& tokens, const Threads& threads) const;
  void linear(const Layer& layer, const Tokens& tokens, const Threads& threads) const {
    linear({&layer, 1}, tokens, threads);
  }

  /// From the gradient at the outputs of a layer's bands, in `tokens.input`, to that at its inputs.
  /// The bands neither mix their outputs nor have zero points. It computes in float32.
  void backward(std::span<const Layer> bands, const Tokens& tokens, const Threads& threads) const;

  /// Each slot through its expert. Its output is what `linear` gives for that expert.
  void gather(const Stack& stack, std::span<const ExpertCodes> codes, const Tokens& tokens,
              const Slots& slots, const Threads& threads) const;

  /// Writes some rows of a layer's weight, or their sums, as [bags, input.features]. Its bands do
  /// not mix their outputs. The caller has checked that each row exists.
  void look_up(std::span<const Layer> bands, std::span<const int64_t> rows, float* weights,
               const Threads& threads, const Bags& bags = {}) const;
};

/// Every kernel in this build, fastest first. The last, "portable", runs anywhere.
std::span<const Kernel> all_kernels();

/// The first of them that this CPU supports.
const Kernel& fastest_kernel();

/// The dense product in bfloat16. Null unless this CPU has instructions for it.
DenseStage bfloat16_stage();

}  // namespace quip::kernels::cpu
