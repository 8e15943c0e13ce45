#include "ops/cuda/layers.h"

#include <ATen/ATen.h>

#include "ops/embedding.h"
#include "ops/gather.h"

namespace quip::ops::cuda {

using kernels::cuda::Plan;

/// Torch's allocator reuses it only on this stream, and keeps it for a captured graph.
static at::Tensor workspace_for(const Plan& plan, const at::Tensor& output) {
  return at::empty({plan.workspace_bytes}, output.options().dtype(at::kByte));
}

at::Tensor run_linear(const LinearCall& call, const Device& device) {
  kernels::Tokens tokens = call.tokens();
  for (auto layers = call.layers(); tokens.count != 0 && !layers.empty();) {
    const auto fused = kernels::cuda::plan_fused(layers, tokens.count, device.limits);
    const Plan plan = fused ? *fused : plan_gemm(layers[0], tokens.count, device.limits);
    linear(layers, tokens, call.output().size(-1), plan,
           workspace_for(plan, call.output()).data_ptr<uint8_t>(), device.stream);
    for (const auto& layer : layers.first(plan.layers)) {
      tokens.output = tokens.output_at(layer.output.features);
    }
    layers = layers.subspan(plan.layers);
  }
  return call.output();
}

at::Tensor run_gather(const at::Tensor& input, const at::Tensor& experts, at::TensorList state,
                      at::IntArrayRef header, const Device& device, bool may_wait) {
  // Each slot decodes its expert's codes anew. By estimate, so many bytes take as long as the two
  // launches that the expert would get instead.
  constexpr int64_t kSpareBytes = 16 << 20;
  const format::StackView view(state, header);
  const kernels::Stack& stack = view.stack();
  const int64_t slots = experts.numel();
  const int64_t expert_bytes = state[LayerState::kCodes].numel() / stack.count;
  const bool are_few = (slots - stack.count) * expert_bytes <= stack.count * kSpareBytes;
  const auto plan = slots > 0 && (are_few || !may_wait)
                        ? kernels::cuda::plan_gather(stack, slots, device.limits)
                        : std::nullopt;
  if (!plan) return gather_in_turn(input, experts, state, header);
  const GatherCall call(input, experts, stack);
  gather(stack, view.codes(), call.tokens(), call.slots(), *plan, device.stream);
  return call.output();
}

at::Tensor run_look_up(const format::KernelView& view, const at::Tensor& indices,
                       const Device& device) {
  at::Tensor weights = empty_rows(indices, view.layer());
  if (indices.numel() == 0) return weights;
  const at::Tensor rows = indices.to(at::kLong).contiguous();
  const Plan plan = plan_look_up(view.layer(), rows.numel(), device.limits);
  look_up(view.bands(), {rows.data_ptr<int64_t>(), static_cast<size_t>(rows.numel())},
          weights.data_ptr<float>(), plan, workspace_for(plan, weights).data_ptr<uint8_t>(),
          device.stream);
  return weights;
}

}  // namespace quip::ops::cuda
