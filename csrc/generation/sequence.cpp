#include "generation/sequence.h"

#include <ATen/ATen.h>
#include <ATen/EmptyTensor.h>
#include <quip/ops.h>

#include <algorithm>

#include "base/checks.h"
#include "base/handle.h"
#include "base/modes.h"
#include "ops/embedding.h"
#include "ops/kernel.h"
#include "ops/linear.h"

namespace quip::generation {
namespace {

const kernels::cpu::Kernel& required_kernel() {
  TORCH_CHECK_VALUE(ops::chosen_kernel() != nullptr,
                    "quip: QUIP_KERNEL must name a fused kernel for a compiled step, got '",
                    quip::kernel(), "'");
  return *ops::chosen_kernel();
}

c10::MaybeOwned<at::Tensor> checked(const at::Tensor& tensor, const char* name, int64_t size) {
  TORCH_CHECK_VALUE(tensor.numel() == size && tensor.scalar_type() == at::kFloat, "quip: ", name,
                    " must hold ", size, " float32 values, got ", tensor.scalar_type(),
                    " of shape ", tensor.sizes());
  return tensor.expect_contiguous();
}

/// [1, heads, positions, width] as float32 [positions, heads, width].
at::Tensor by_position(const at::Tensor& states, int64_t heads, int64_t positions, int64_t width) {
  const std::array<int64_t, 4> shape = {1, heads, positions, width};
  TORCH_CHECK_VALUE(states.sizes().equals(shape), "quip: cached states must have shape ",
                    at::IntArrayRef(shape), ", got ", states.sizes());
  return states[0].transpose(0, 1).to(at::kCPU, at::kFloat).contiguous();
}

}  // namespace

Sequence::Call::Call(const std::vector<LayerState>& states) {
  for (const LayerState& state : states) {
    const at::Device device = state.tensors[LayerState::kCodes].device();
    TORCH_CHECK_VALUE(device.is_cpu(), "quip: a step's layers must be on the CPU, got ", device);
    const auto bands = views.emplace_back(state.tensors, state.header).bands();
    layers.insert(layers.end(), bands.begin(), bands.end());
  }
}

Sequence::Sequence(std::shared_ptr<const Step> step)
    : step_(std::move(step)), kernel_(required_kernel()), self_(Handle<Sequence*>::make(this)) {
  for (const Segment& segment : step_->segments) {
    calls_.emplace_back(segment.calls.begin(), segment.calls.end());
  }
  for (const Attention& attention : step_->attention)
    caches_.emplace_back(kernel_, attention.shape);
}

void Sequence::resume(at::TensorList states, int64_t length) {
  TORCH_CHECK_VALUE(states.size() == 2 * caches_.size(), "quip: states must have ",
                    2 * caches_.size(), " tensors, got ", states.size());
  for (size_t layer = 0; layer < caches_.size(); ++layer) {
    const auto [heads, group, key_width, value_width, window] = caches_[layer].shape();
    const int64_t count = std::min(length, window - 1);
    const auto latest = [&](const at::Tensor& all) { return all.slice(2, all.size(2) - count); };
    const at::Tensor keys = by_position(latest(states[2 * layer]), heads, count, key_width);
    const at::Tensor values = by_position(latest(states[2 * layer + 1]), heads, count, value_width);
    caches_[layer].append(keys.data_ptr<float>(), values.data_ptr<float>(), count);
  }
  length_ = length;
}

std::vector<at::Tensor> Sequence::recorded() const {
  std::vector<at::Tensor> states;
  for (size_t index = 0; index < recorded_.size(); ++index) {
    const kernels::cpu::AttentionShape& shape = caches_[index / 2].shape();
    const int64_t width = index % 2 == 0 ? shape.key_width : shape.value_width;
    const at::Tensor values = at::tensor(recorded_[index], at::dtype(at::kFloat));
    states.push_back(values.view({1, values.numel() / (shape.heads * width), shape.heads, width})
                         .transpose(1, 2));
  }
  return states;
}

at::Tensor Sequence::append(at::IntArrayRef tokens) {
  TORCH_CHECK_VALUE(!tokens.empty(), "quip: tokens must hold at least one token, got none");
  TORCH_CHECK(!is_halfway_, "quip: earlier tokens of this text failed halfway; start a new text");
  const NoAutocast no_autocast;
  const at::NoGradGuard no_gradients;
  const int64_t count = std::ssize(tokens);
  const int64_t parts = kernels::ceil_div(count, kMostTokens);
  at::Tensor logits;
  for (int64_t part = 0; part < parts; ++part) {
    const int64_t first = count * part / parts;
    logits = run_segments(tokens.slice(first, count * (part + 1) / parts - first));
  }
  is_halfway_ = false;
  return logits;
}

at::Tensor Sequence::run_segments(at::IntArrayRef tokens) {
  const int64_t count = std::ssize(tokens);
  std::vector<at::Tensor> slots(step_->slot_count);
  slots[kTokensSlot] = at::tensor(tokens, at::dtype(at::kLong)).unsqueeze(0);
  slots[kSequenceSlot] = self_;
  slots[kPositionsSlot] = at::arange(length_, length_ + count, at::dtype(at::kLong)).unsqueeze(0);
  std::ranges::copy(step_->inputs, slots.begin() + kFirstInputSlot);

  for (segment_ = 0;; ++segment_) {
    const Segment& segment = step_->segments[segment_];
    std::vector<at::Tensor> values;
    values.reserve(segment.inputs.size());
    for (const int64_t slot : segment.inputs) values.push_back(slots[slot]);
    try {
      values = segment.package(std::move(values));
    } catch (const std::exception& error) {
      if (error_) std::rethrow_exception(std::exchange(error_, nullptr));
      TORCH_CHECK_INDEX(
          false, "quip: tokens and positions must lie in the model's tables, got tokens ",
          std::ranges::min(tokens), " to ", std::ranges::max(tokens), " at positions ", length_,
          " to ", length_ + count - 1, " (", error.what(), ")");
    }
    if (segment_ == caches_.size()) {
      length_ += count;
      return values.at(0);
    }
    constexpr size_t kOperands = 3;
    slots[kAttendedSlot] = attend(values.at(0), values.at(1), values.at(2));
    for (size_t index = 0; index < segment.outputs.size(); ++index) {
      slots[segment.outputs[index]] = std::move(values.at(kOperands + index));
    }
  }
}

at::Tensor Sequence::multiply(int64_t call, const at::Tensor& input, int64_t features) const {
  at::Tensor output = ops::run_on_cpu(kernel_, calls_[segment_].at(call).layers, input);
  check_last_size(output, "a call's output", features);
  return output;
}

at::Tensor Sequence::look_up(int64_t call, const at::Tensor& indices, int64_t features) const {
  const format::KernelView& view = calls_[segment_].at(call).views.at(0);
  const LayerState& state = step_->segments[segment_].calls[call][0];
  at::Tensor output = view.layer().mixes_outputs()
                          ? quip::embedding(indices, state.tensors, state.header).contiguous()
                          : ops::look_up_on_cpu(kernel_, view, indices);
  check_last_size(output, "a call's output", features);
  return output;
}

at::Tensor Sequence::attend(const at::Tensor& query, const at::Tensor& key,
                            const at::Tensor& value) {
  kernels::cpu::KvCache& cache = caches_[segment_];
  const auto [heads, group, key_width, value_width, window] = cache.shape();
  const int64_t tokens = key.size(1);
  const auto queries = checked(query, "query", tokens * heads * group * key_width);
  const auto keys = checked(key, "key", tokens * heads * key_width);
  const auto values = checked(value, "value", tokens * heads * value_width);
  is_halfway_ = true;
  cache.append(keys->data_ptr<float>(), values->data_ptr<float>(), tokens);
  for (int part = 0; part < 2 && !recorded_.empty(); ++part) {
    const at::Tensor& states = part == 0 ? *keys : *values;
    std::copy_n(states.data_ptr<float>(), states.numel(),
                std::back_inserter(recorded_[2 * segment_ + part]));
  }
  at::Tensor output = at::detail::empty_cpu({1, tokens, heads * group, value_width}, at::kFloat);
  cache.attend(queries->data_ptr<float>(), step_->attention[segment_].scoring,
               output.data_ptr<float>(), ops::aten_threads());
  return output;
}

}  // namespace quip::generation
