// What the devices' registrations of quip::gather_linear share.
#pragma once

#include <ATen/core/Tensor.h>

#include "format/stack.h"
#include "kernels/cpu/cpu.h"

namespace quip::ops {

/// The checked arguments of one call, and its output, as a kernel takes them.
class GatherCall {
 public:
  GatherCall(const at::Tensor& input, const at::Tensor& experts, const kernels::Stack& stack);

  kernels::Tokens tokens() const;
  kernels::Slots slots() const { return {experts_.data_ptr<int64_t>(), slots_per_input_}; }
  const at::Tensor& output() const { return output_; }

 private:
  int64_t slots_per_input_;
  at::Tensor input_;
  at::Tensor experts_;
  at::Tensor output_;
};

at::Tensor gather_on_cpu(const kernels::cpu::Kernel& kernel, const format::StackView& view,
                         const at::Tensor& input, const at::Tensor& experts);

/// One call of quip::linear for each expert, on any device. It reads the routing on the host.
at::Tensor gather_in_turn(const at::Tensor& input, const at::Tensor& experts, at::TensorList state,
                          at::IntArrayRef header);

}  // namespace quip::ops
