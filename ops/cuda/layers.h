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
/// With `may_wait`, many slots are sorted on the host, so that the tensor cores can take them.
at::Tensor run_gather(const at::Tensor& input, const at::Tensor& experts, at::TensorList state,
                      at::IntArrayRef header, const Device& device, bool may_wait);
/// For a layer that kernels::cuda::look_up() takes.
at::Tensor run_look_up(const format::KernelView& view, const at::Tensor& indices,
                       const Device& device);

}  // namespace quip::ops::cuda
