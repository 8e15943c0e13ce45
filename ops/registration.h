// What the operators' files have in common.
#pragma once

#include <torch/library.h>

#include <algorithm>

#include "base/dispatch.h"

namespace quip::ops {

using quip::find_operator;

/// In a build without CUDA kernels, makes the operator refuse CUDA tensors with the build's reason,
/// and returns true.
bool refuse_cuda_if_not_built(torch::Library& library, const char* name);

/// Registers a function that is made of other operators, and so serves every device.
template <typename Function>
void register_on_devices(torch::Library& library, const char* name, Function function) {
  library.impl(name, c10::DispatchKey::CPU, function);
  if (refuse_cuda_if_not_built(library, name)) return;
  library.impl(name, c10::DispatchKey::CUDA, function);
}

/// Registers the CPU's function of an operator for which ops/cuda has another.
template <typename Function>
void register_with_cuda_kernel(torch::Library& library, const char* name, Function function) {
  library.impl(name, c10::DispatchKey::CPU, function);
  refuse_cuda_if_not_built(library, name);
}

/// Whether autograd must follow the operators that a composite one is made of. Otherwise it stays
/// whole, so that a compiler sees one call.
inline bool needs_gradient(at::TensorList inputs) {
  return at::GradMode::is_enabled() && std::ranges::any_of(inputs, &at::Tensor::requires_grad);
}

inline void refuse_tangent(const at::Tensor& input) {
  TORCH_CHECK(!input._fw_grad(0).defined(),
              "quip: input must have no forward-mode tangent, got one; only backward is supported");
}

/// Declares that the operator's result has no gradient.
inline void register_without_gradient(torch::Library& library, const char* name) {
  library.impl(name, c10::DispatchKey::Autograd, torch::CppFunction::makeFallthrough());
}

}  // namespace quip::ops
