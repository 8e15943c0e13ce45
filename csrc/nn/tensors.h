#pragma once

#include <ATen/ATen.h>
#include <quip/compat.h>

#include <limits>

namespace quip {

/// Stands in for a dense tensor. It reads as NaN, so that code which still uses it is noticed.
inline at::Tensor placeholder(at::IntArrayRef sizes, const at::TensorOptions& type) {
  return at::full({}, std::numeric_limits<double>::quiet_NaN(), type).expand(sizes);
}

/// A copy that needs a gradient if the tensor does, but has no history.
inline at::Tensor copy_of(const at::Tensor& tensor, const Optional<at::Device>& device) {
  if (!tensor.defined()) return tensor;
  at::Tensor copy = tensor.detach().to(device.value_or(tensor.device()), tensor.scalar_type(),
                                       /*non_blocking=*/false, /*copy=*/true);
  return copy.set_requires_grad(tensor.requires_grad());
}

}  // namespace quip
