#include "generation/pass.h"

#include <ATen/ATen.h>
#include <ATen/EmptyTensor.h>
#include <quip/ops.h>

#include <algorithm>

#include "base/checks.h"
#include "base/handle.h"
#include "ops/embedding.h"
#include "ops/gather.h"
#include "ops/kernel.h"
#include "ops/linear.h"

namespace quip::generation {

const kernels::cpu::Kernel& required_kernel() {
  TORCH_CHECK_VALUE(ops::chosen_kernel() != nullptr,
                    "quip: QUIP_KERNEL must name a fused kernel for a compiled step, got '",
                    quip::kernel(), "'");
  return *ops::chosen_kernel();
}

BoundStep::Call::Call(const std::vector<LayerState>& states) {
  for (const LayerState& state : states) {
    const at::Device device = state.tensors[LayerState::kCodes].device();
    TORCH_CHECK_VALUE(device.is_cpu(), "quip: a step's layers must be on the CPU, got ", device);
    if (format::is_stack(state.header)) {
      stacks.emplace_back(state.tensors, state.header);
      continue;
    }
    const auto bands = views.emplace_back(state.tensors, state.header).bands();
    layers.insert(layers.end(), bands.begin(), bands.end());
  }
}

BoundStep::BoundStep(std::shared_ptr<const Step> own)
    : step(std::move(own)), kernel(required_kernel()) {
  for (const Segment& segment : step->segments) {
    calls.emplace_back(segment.calls.begin(), segment.calls.end());
    for (const std::vector<LayerState>& call : segment.calls) {
      for (const LayerState& layer : call) code_bytes += layer.tensors[LayerState::kCodes].numel();
    }
  }
}

Pass::Pass(const BoundStep& bound, const at::Tensor& tokens)
    : bound_(bound), step_(*bound.step), slots_(step_.slot_count) {
  slots_[kTokensSlot] = tokens;
  slots_[kPassSlot] = Handle<Pass*>::make(this);
  std::ranges::copy(step_.inputs, slots_.begin() + kFirstInputSlot);
}

void Pass::run(size_t segment, const at::Tensor& rows) {
  segment_ = segment;
  const Segment& own = step_.segments[segment];
  std::vector<at::Tensor> values;
  values.reserve(own.inputs.size());
  for (const int64_t slot : own.inputs) {
    TORCH_CHECK_VALUE(slots_[slot].defined(), "quip: a step's segment ", segment,
                      " must read only slots that are filled, got ", slot);
    const int64_t axis = rows.defined() ? step_.token_axes.at(values.size()) : -1;
    values.push_back(axis < 0 ? slots_[slot] : slots_[slot].index_select(axis, rows));
  }
  try {
    values = own.package(std::move(values));
  } catch (const std::exception& failure) {
    explain(failure);
  }
  for (size_t index = 0; index < own.outputs.size(); ++index) {
    slots_[own.outputs[index]] = std::move(values.at(index));
  }
}

void Pass::explain(const std::exception& failure) {
  if (error_) std::rethrow_exception(std::exchange(error_, nullptr));
  const auto range = [&](const char* before, Slot slot) {
    const at::Tensor& values = slots_[slot];
    if (!values.defined()) return std::string();
    return c10::str(before, values.min().item<int64_t>(), " to ", values.max().item<int64_t>());
  };
  TORCH_CHECK_INDEX(false, "quip: tokens and positions must lie in the model's tables, got ",
                    range("tokens ", kTokensSlot), range(" of types ", kTokenTypesSlot),
                    range(" at positions ", kPositionsSlot), " (", failure.what(), ")");
}

Pass::Operands Pass::operands(const Attention& attention) {
  const kernels::cpu::AttentionShape& shape = step_.caches[attention.cache];
  const int64_t tokens = slots_[kTokensSlot].size(1);
  const int64_t heads = shape.heads * shape.group;
  const auto floats = [&](Slot slot, bool is_given, int64_t size) -> const float* {
    if (!is_given) return nullptr;
    at::Tensor& tensor = slots_[slot];
    TORCH_CHECK_VALUE(
        tensor.defined() && tensor.numel() == size && tensor.scalar_type() == at::kFloat,
        "quip: a step's slot ", slot, " must hold ", size, " float32 values, got ",
        tensor.defined() ? c10::str(tensor.toString(), tensor.sizes()) : "none");
    if (!tensor.is_contiguous()) tensor = tensor.contiguous();
    return tensor.data_ptr<float>();
  };
  slots_[kAttendedSlot] = at::detail::empty_cpu({1, tokens, heads, shape.value_width}, at::kFloat);
  return {floats(kQuerySlot, true, tokens * heads * shape.key_width),
          floats(kKeySlot, attention.adds_keys, tokens * shape.heads * shape.key_width),
          floats(kValueSlot, attention.adds_keys, tokens * shape.heads * shape.value_width),
          floats(kSinksSlot, attention.has_sinks, heads), slots_[kAttendedSlot].data_ptr<float>()};
}

at::Tensor Pass::multiply(int64_t call, const at::Tensor& input, int64_t features) const {
  const std::vector<kernels::Layer>& layers = call_of(call).layers;
  TORCH_CHECK_VALUE(!layers.empty(), "quip: a step's call ", call,
                    " must have a layer, got a stack");
  at::Tensor output = ops::run_on_cpu(bound_.kernel, layers, input);
  check_last_size(output, "a call's output", features);
  return output;
}

at::Tensor Pass::look_up(int64_t call, const at::Tensor& indices, int64_t features) const {
  const format::KernelView& view = call_of(call).views.at(0);
  const LayerState& state = step_.segments[segment_].calls[call][0];
  at::Tensor output = view.layer().mixes_outputs()
                          ? quip::embedding(indices, state.tensors, state.header).contiguous()
                          : ops::look_up_on_cpu(bound_.kernel, view, indices);
  check_last_size(output, "a call's output", features);
  return output;
}

at::Tensor Pass::gather(int64_t call, const at::Tensor& input, const at::Tensor& experts,
                        int64_t features) const {
  at::Tensor output = ops::gather_on_cpu(bound_.kernel, call_of(call).stacks.at(0), input, experts);
  check_last_size(output, "a call's output", features);
  return output;
}

}  // namespace quip::generation
