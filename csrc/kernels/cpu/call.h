// One layer from one instruction set's stages, for any number of tokens.
#pragma once

#include <span>

#include "kernels/cpu/cpu.h"
#include "kernels/cpu/scratch.h"

namespace quip::kernels::cpu {

/// An odd number of cache lines per token keeps the tokens of a block out of each other's cache
/// sets.
inline int64_t activation_stride(int64_t width) {
  return (ceil_div(width, kCacheLine) | 1) * kCacheLine;
}

struct Scratch {
  Buffer<float> input_factors, output_factors, workspaces;
  Buffer<int8_t> activations;
  Buffer<uint32_t> sums;
  Buffer<TokenScale> scales;
};

/// The slots of a stack's call that go to one expert.
struct Selection {
  std::span<const int64_t> slots;
  int64_t slots_per_input = 1;
  /// If the input stage has run already: its results for each row of the input.
  const int8_t* activations = nullptr;
  const TokenScale* scales = nullptr;
};

/// The tokens' outputs lie `output_stride` elements apart. With no slots in `selection`, it takes
/// all tokens.
void run_layer(const Stages& stages, const Layer& layer, const Tokens& tokens,
               int64_t output_stride, const Threads& threads, Scratch& scratch,
               const Selection& selection = {});

}  // namespace quip::kernels::cpu
