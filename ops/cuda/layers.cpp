#include "ops/cuda/layers.h"

#include <ATen/ATen.h>

#include "ops/embedding.h"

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
