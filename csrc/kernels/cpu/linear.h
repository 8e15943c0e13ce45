// A whole layer from one instruction set's stages.
#pragma once

#include <string_view>

#include "kernels/cpu/cpu.h"
#include "kernels/cpu/stages.h"

namespace quip::kernels::cpu {

void linear(const Stages& stages, const Layer& layer, const Tokens& tokens, const Threads& threads);

template <const Stages& IsaStages>
Kernel make_kernel(std::string_view name, bool (*supported)()) {
  const auto run = [](const Layer& layer, const Tokens& tokens, const Threads& threads) {
    linear(IsaStages, layer, tokens, threads);
  };
  return {
      name, supported, run, IsaStages.round_float, IsaStages.round_double, IsaStages.round_trellis};
}

}  // namespace quip::kernels::cpu
