// Checks of tensor arguments. `name` is what the message calls the argument.
#pragma once

#include <ATen/core/Tensor.h>

#include "base/exact_math.h"

namespace quip {

inline void check_matrix(const at::Tensor& tensor, const char* name) {
  TORCH_CHECK_VALUE(tensor.dim() == 2, "quip: ", name, " must have 2 dimensions, got shape ",
                    tensor.sizes());
}

inline void check_last_size(const at::Tensor& tensor, const char* name, int64_t size) {
  TORCH_CHECK_VALUE(tensor.dim() > 0 && tensor.sym_size(-1) == size, "quip: the last dimension of ",
                    name, " must be ", size, ", got shape ", tensor.sym_sizes());
}

inline void check_same_device(const at::Tensor& tensor, const char* name, const at::Tensor& other,
                              const char* other_name) {
  TORCH_CHECK_VALUE(tensor.device() == other.device(), "quip: ", name, " must be on the device of ",
                    other_name, ", ", other.device(), ", got ", tensor.device());
}

/// A Meta kernel needs this: one meta tensor among real ones is enough to dispatch to it.
inline void check_devices(const at::Tensor& tensor, const char* name, at::TensorList state) {
  for (const at::Tensor& entry : state) check_same_device(tensor, name, entry, "the state");
}

}  // namespace quip
