// The stored form of a stack: layers of one shape, such as a mixture's experts, in one state.
#pragma once

#include <vector>

#include "format/state.h"

namespace quip::format {

/// The layers may differ in their codings. An entry that all have alike is stored once.
LayerState stack_of(const std::vector<LayerState>& experts);

/// The most that a stack takes, if each of its experts takes what `expert` does. Its header may
/// have a run for each.
int64_t stack_bytes(const LayerState& expert, int64_t count, bool shares_inputs,
                    bool has_own_factors);

/// One expert of a checked stack, as a single layer. Its tensors are views.
LayerState expert_of(at::TensorList state, const StackHeader& header, int64_t index);

/// As check_state, for a stack.
void check_stack(at::TensorList state, const StackHeader& header);
/// The same for a layer or a stack, whichever the header says.
void check_stored(at::TensorList state, at::IntArrayRef header);

/// As KernelView, for a stack. Each expert's arrays are aligned as a layer's are.
class StackView {
 public:
  StackView(at::TensorList state, at::IntArrayRef header);
  const kernels::Stack& stack() const { return stack_; }
  std::span<const kernels::ExpertCodes> codes() const { return header_.codes(); }

 private:
  StackHeader header_;
  std::vector<at::Tensor> entries_;
  kernels::Stack stack_;
};

}  // namespace quip::format
