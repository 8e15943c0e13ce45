// Runs layers on the shim. The workspace starts as NaN, and has its exact size.
#pragma once

#include <array>
#include <limits>
#include <vector>

#include "kernels/cuda/cuda.h"
#include "tests/kernels/cuda/cuda_shapes.h"
#include "tests/kernels/cuda/shim.h"

namespace quip::kernels::testing {

inline Batch random_batch(const Layer& layer, int64_t count, Scalar scalar = Scalar::kFloat32) {
  return {layer, scalar, random_inputs(layer, count, 7)};
}

inline cuda::Plan run_plan(std::span<const Layer> layers, Batch& batch, const cuda::Plan& plan) {
  std::vector<uint8_t> workspace(plan.workspace_bytes, 0xff);
  const auto stride = static_cast<int64_t>(batch.outputs().size()) / batch.count;
  cuda::linear(layers, batch.tokens(), stride, plan, workspace.data(), nullptr);
  return plan;
}

inline cuda::Plan run_fused_on_shim(std::span<const Layer> layers, Batch& batch) {
  const auto plan = cuda::plan_fused(layers, batch.count, cuda::device_limits(0));
  // NOLINTNEXTLINE(bugprone-unchecked-optional-access): a missing plan throws, and fails the test
  return run_plan(layers, batch, plan.value());
}

inline cuda::Plan run_fused_on_shim(const Layer& layer, Batch& batch) {
  return run_fused_on_shim({&layer, 1}, batch);
}

inline cuda::Plan run_gemm_on_shim(const Layer& layer, Batch& batch) {
  return run_plan({&layer, 1}, batch, cuda::plan_gemm(layer, batch.count, cuda::device_limits(0)));
}

inline std::vector<float> look_up_on_shim(std::span<const Layer> bands,
                                          const std::vector<int64_t>& indices) {
  const cuda::Plan plan = cuda::plan_look_up(bands[0], std::ssize(indices), cuda::device_limits(0));
  std::vector<uint8_t> workspace(plan.workspace_bytes, 0xff);
  std::vector<float> weights(indices.size() * bands[0].input.features,
                             std::numeric_limits<float>::quiet_NaN());
  cuda::look_up(bands, indices, weights.data(), plan, workspace.data(), nullptr);
  return weights;
}

}  // namespace quip::kernels::testing
