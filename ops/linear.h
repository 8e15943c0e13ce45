// What the devices' registrations of quip::linear share.
#pragma once

#include <ATen/core/Tensor.h>

#include "format/state.h"
#include "kernels/cpu/cpu.h"
#include "kernels/layer.h"

namespace quip::ops {

/// Both are contiguous. There is a token for each row of the output.
kernels::Tokens tokens_of(const at::Tensor& input, const at::Tensor& output);
/// The input, contiguous and aligned as any kernel needs it.
at::Tensor aligned(const at::Tensor& input);

/// The checked arguments of one call, and its output, as a kernel takes them.
class LinearCall {
 public:
  LinearCall(const at::Tensor& input, at::TensorList state, at::IntArrayRef header);
  /// The arguments of quip::_linear_siblings.
  LinearCall(const at::Tensor& input, at::TensorList states, at::IntArrayRef headers,
             at::IntArrayRef header_sizes);

  /// Each band of each layer. Their outputs lie side by side.
  std::span<const kernels::Layer> layers() const { return layers_; }
  kernels::Tokens tokens() const;
  const at::Tensor& output() const { return output_; }

 private:
  std::vector<format::KernelView> views_;
  std::vector<kernels::Layer> layers_;
  at::Tensor input_;
  at::Tensor output_;
};

/// Runs layers that share their input, and gives their outputs side by side.
at::Tensor run_on_cpu(const kernels::cpu::Kernel& kernel, std::span<const kernels::Layer> layers,
                      const at::Tensor& input);

/// From the gradient at a layer's outputs to that at its inputs. Autograd can follow it.
at::Tensor linear_backward(const at::Tensor& gradient, at::TensorList state,
                           at::IntArrayRef header);

/// The layer in floating point, on any device. It unpacks the codes for the length of the call.
at::Tensor linear_unfused(const at::Tensor& input, at::TensorList state, at::IntArrayRef header);

}  // namespace quip::ops
