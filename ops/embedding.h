#pragma once

#include <ATen/core/Tensor.h>

#include "format/state.h"
#include "kernels/cpu/cpu.h"

namespace quip::ops {

/// The values of contiguous int64 `indices` on the CPU. Throws unless each is one of `count` rows.
std::span<const int64_t> checked_rows(const at::Tensor& indices, int64_t count);

/// Checks the indices' type, and gives room for their rows of `layer`.
at::Tensor empty_rows(const at::Tensor& indices, const kernels::Layer& layer);

/// quip::embedding for any layer, on any device. It decodes the whole weight.
at::Tensor embedding_unfused(const at::Tensor& indices, at::TensorList state,
                             at::IntArrayRef header);

/// quip::embedding, for a layer that does not mix its outputs.
at::Tensor look_up_on_cpu(const kernels::cpu::Kernel& kernel, const format::KernelView& view,
                          const at::Tensor& indices);

}  // namespace quip::ops
