// Layers on the CUDA kernels. This calls no CUDA function itself, so it also runs on the shim.
#pragma once

#include "kernels/cuda/cuda.h"
#include "ops/linear.h"

namespace quip::ops::cuda {

struct Device {
  kernels::cuda::DeviceLimits limits;
  kernels::cuda::Stream stream = nullptr;
};

at::Tensor run_linear(const LinearCall& call, const Device& device);
/// For a layer that kernels::cuda::look_up() takes.
at::Tensor run_look_up(const format::KernelView& view, const at::Tensor& indices,
                       const Device& device);

}  // namespace quip::ops::cuda
