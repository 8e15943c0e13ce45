#include "generation/batch.h"

#include <ATen/ATen.h>
#include <ATen/EmptyTensor.h>
#include <ATen/Parallel.h>
#include <c10/util/accumulate.h>
#include <quip/ops.h>

#include <algorithm>

#include "base/checks.h"
#include "base/handle.h"
#include "base/modes.h"
#include "ops/embedding.h"
#include "ops/gather.h"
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

}  // namespace

Batch::Call::Call(const std::vector<LayerState>& states) {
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

Batch::Batch(std::shared_ptr<const Step> step, size_t texts)
    : step_(std::move(step)), kernel_(required_kernel()), self_(Handle<Batch*>::make(this)) {
  for (const Segment& segment : step_->segments) {
    calls_.emplace_back(segment.calls.begin(), segment.calls.end());
  }
  while (texts_.size() < texts) texts_.emplace_back(kernel_, step_->attention);
}

at::Tensor Batch::append(at::IntArrayRef tokens, at::IntArrayRef counts) {
  const int64_t total = std::ssize(tokens);
  TORCH_CHECK_VALUE(total > 0, "quip: tokens must hold at least one token, got none");
  TORCH_CHECK_VALUE(counts.size() == texts_.size() && c10::sum_integers(counts) == total &&
                        std::ranges::min(counts) >= 0,
                    "quip: counts must divide ", total, " tokens between ", texts_.size(),
                    " texts, got ", counts);
  TORCH_CHECK(!is_halfway_, "quip: earlier tokens of this text failed halfway; start a new text");
  const NoAutocast no_autocast;
  const at::NoGradGuard no_gradients;
  const int64_t parts = kernels::ceil_div(total, kMostTokens);
  std::vector<at::Tensor> logits;
  for (int64_t part = 0; part < parts; ++part) {
    const int64_t first = total * part / parts;
    const int64_t last = total * (part + 1) / parts;
    std::vector<Piece> pieces;
    int64_t end = 0;
    for (size_t text = 0; text < texts_.size(); ++text) {
      const int64_t start = std::max(end, first);
      end += counts[text];
      const int64_t count = std::min(end, last) - start;
      if (count > 0) pieces.push_back({&texts_[text], start - first, count, end <= last});
    }
    at::Tensor own = run_segments(tokens.slice(first, last - first), pieces);
    if (own.defined()) logits.push_back(std::move(own));
  }
  is_halfway_ = false;
  return logits.size() == 1 ? logits[0] : at::cat(logits);
}

at::Tensor Batch::run_segments(at::IntArrayRef tokens, std::span<const Piece> pieces) {
  std::vector<int64_t> positions;
  std::vector<int64_t> wanted;
  for (const Piece& piece : pieces) {
    for (int64_t i = 0; i < piece.count; ++i) positions.push_back(piece.text->length() + i);
    if (piece.is_last) wanted.push_back(piece.first + piece.count - 1);
  }
  std::vector<at::Tensor> slots(step_->slot_count);
  slots[kTokensSlot] = at::tensor(tokens, at::dtype(at::kLong)).unsqueeze(0);
  slots[kBatchSlot] = self_;
  slots[kPositionsSlot] = at::tensor(positions, at::dtype(at::kLong)).unsqueeze(0);
  std::ranges::copy(step_->inputs, slots.begin() + kFirstInputSlot);

  for (segment_ = 0; segment_ < step_->attention.size(); ++segment_) {
    constexpr size_t kOperands = 3;
    std::vector<at::Tensor> values = run_package(slots, /*rows=*/{});
    slots[kAttendedSlot] = attend(values.at(0), values.at(1), values.at(2), pieces);
    const std::vector<int64_t>& outputs = step_->segments[segment_].outputs;
    for (size_t index = 0; index < outputs.size(); ++index) {
      slots[outputs[index]] = std::move(values.at(kOperands + index));
    }
  }
  // No attention follows, so only the tokens whose logits are wanted go on.
  at::Tensor rows;
  if (wanted.size() < tokens.size()) rows = at::tensor(wanted, at::dtype(at::kLong));
  at::Tensor logits = wanted.empty() ? at::Tensor() : run_package(slots, rows).at(0);
  for (const Piece& piece : pieces) piece.text->grow(piece.count);
  return logits;
}

std::vector<at::Tensor> Batch::run_package(const std::vector<at::Tensor>& slots,
                                           const at::Tensor& rows) {
  const Segment& segment = step_->segments[segment_];
  std::vector<at::Tensor> inputs;
  inputs.reserve(segment.inputs.size());
  for (const int64_t slot : segment.inputs) {
    const int64_t axis = rows.defined() ? step_->token_axes.at(inputs.size()) : -1;
    inputs.push_back(axis < 0 ? slots[slot] : slots[slot].index_select(axis, rows));
  }
  try {
    return segment.package(std::move(inputs));
  } catch (const std::exception& error) {
    if (error_) std::rethrow_exception(std::exchange(error_, nullptr));
    const auto range = [&](Slot slot) {
      return c10::str(slots[slot].min().item<int64_t>(), " to ", slots[slot].max().item<int64_t>());
    };
    TORCH_CHECK_INDEX(
        false, "quip: tokens and positions must lie in the model's tables, got tokens ",
        range(kTokensSlot), " at positions ", range(kPositionsSlot), " (", error.what(), ")");
  }
}

at::Tensor Batch::multiply(int64_t call, const at::Tensor& input, int64_t features) const {
  const std::vector<kernels::Layer>& layers = calls_[segment_].at(call).layers;
  TORCH_CHECK_VALUE(!layers.empty(), "quip: a step's call ", call,
                    " must have a layer, got a stack");
  at::Tensor output = ops::run_on_cpu(kernel_, layers, input);
  check_last_size(output, "a call's output", features);
  return output;
}

at::Tensor Batch::look_up(int64_t call, const at::Tensor& indices, int64_t features) const {
  const format::KernelView& view = calls_[segment_].at(call).views.at(0);
  const LayerState& state = step_->segments[segment_].calls[call][0];
  at::Tensor output = view.layer().mixes_outputs()
                          ? quip::embedding(indices, state.tensors, state.header).contiguous()
                          : ops::look_up_on_cpu(kernel_, view, indices);
  check_last_size(output, "a call's output", features);
  return output;
}

at::Tensor Batch::gather(int64_t call, const at::Tensor& input, const at::Tensor& experts,
                         int64_t features) const {
  at::Tensor output =
      ops::gather_on_cpu(kernel_, calls_[segment_].at(call).stacks.at(0), input, experts);
  check_last_size(output, "a call's output", features);
  return output;
}

at::Tensor Batch::attend(const at::Tensor& query, const at::Tensor& key, const at::Tensor& value,
                         std::span<const Piece> pieces) {
  const kernels::cpu::AttentionShape& shape = step_->attention[segment_].shape;
  const int64_t tokens = pieces.back().first + pieces.back().count;
  const int64_t heads = shape.heads * shape.group;
  const auto queries = checked(query, "query", tokens * heads * shape.key_width);
  const auto keys = checked(key, "key", tokens * shape.heads * shape.key_width);
  const auto values = checked(value, "value", tokens * shape.heads * shape.value_width);
  at::Tensor output = at::detail::empty_cpu({1, tokens, heads, shape.value_width}, at::kFloat);
  const auto attend_piece = [&](const Piece& piece) {
    const float* own = queries->data_ptr<float>();
    std::vector<float> gathered;
    for (int64_t head = 0; head < heads && piece.count < tokens; ++head) {
      const float* start = own + (head * tokens + piece.first) * shape.key_width;
      gathered.insert(gathered.end(), start, start + piece.count * shape.key_width);
    }
    piece.text->attend(segment_, piece.count, gathered.empty() ? own : gathered.data(),
                       keys->data_ptr<float>() + piece.first * shape.heads * shape.key_width,
                       values->data_ptr<float>() + piece.first * shape.heads * shape.value_width,
                       output.data_ptr<float>() + piece.first * heads * shape.value_width);
  };
  is_halfway_ = true;
  // With a token for each text and enough texts, the threads take whole texts, and wake only once.
  if (std::ssize(pieces) == tokens && tokens >= 2 * at::get_num_threads()) {
    at::parallel_for(0, tokens, 1, [&](int64_t first, int64_t last) {
      std::ranges::for_each(pieces.subspan(first, last - first), attend_piece);
    });
  } else {
    std::ranges::for_each(pieces, attend_piece);
  }
  return output;
}

}  // namespace quip::generation
