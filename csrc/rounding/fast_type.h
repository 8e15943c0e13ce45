// Which floating-point types a device multiplies at full speed.
#pragma once

#include <ATen/Context.h>
#include <ATen/core/Tensor.h>

#include "kernels/cpu/cpu.h"

namespace quip::rounding {

/// False for a 16-bit type that the tensor's CPU emulates, several times slower than float32.
inline bool is_fast_type(const at::Tensor& tensor) {
  return !tensor.is_cpu() || tensor.element_size() != 2 ||
         (tensor.scalar_type() == at::kBFloat16 && at::hasMKLDNN() &&
          kernels::cpu::bfloat16_stage() != nullptr);
}

}  // namespace quip::rounding
