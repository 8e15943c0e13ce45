// Layers for a single token, in one pass over the threads.
#pragma once

#include <span>

#include "kernels/cpu/cpu.h"

namespace quip::kernels::cpu {

/// As Kernel::linear, for layers that do not mix their outputs. With `own_tokens`, each layer has
/// its input and its output there instead.
void linear_of_one_token(const Stages& stages, std::span<const Layer> layers, const Tokens& token,
                         const Threads& threads, std::span<const Tokens> own_tokens = {});

}  // namespace quip::kernels::cpu
