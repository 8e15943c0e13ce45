// The tensors that a quantized module shows in place of its dense ones.
#pragma once

#include <ATen/ATen.h>
#include <quip/compat.h>

namespace quip {

/// An alias on which any write throws, through its views too.
at::Tensor read_only(const at::Tensor& tensor);

/// Stands in for a dense tensor. It is read-only, and reads as NaN so that code which still uses it
/// is noticed.
at::Tensor placeholder(at::IntArrayRef sizes, const at::TensorOptions& type);

/// Neither an assignment nor set_data can be stopped, so a forward checks for them. The member
/// called `name` must be read-only if the module `has_it`, and otherwise undefined.
void require_unreplaced(const at::Tensor& member, const char* name, bool has_it = true);

/// A copy that needs a gradient if the tensor does, but has no history.
at::Tensor copy_of(const at::Tensor& tensor, const Optional<at::Device>& device);

}  // namespace quip
