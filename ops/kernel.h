#pragma once

#include <string_view>

#include "kernels/cpu/cpu.h"

namespace quip::ops {

/// The kernel called `name`, or for an empty name the fastest that this CPU runs. Null stands for
/// "reference", the floating-point path.
const kernels::cpu::Kernel* find_kernel(std::string_view name);

/// find_kernel of the environment variable QUIP_KERNEL, which is read once.
const kernels::cpu::Kernel* chosen_kernel();

}  // namespace quip::ops
