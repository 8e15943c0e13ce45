// The kernel tests' random layers and batches, as the operators' tensors.
#pragma once

#include <ATen/ATen.h>
#include <quip/layer_state.h>

#include <vector>

#include "tests/kernels/cases.h"

namespace quip::kernels::testing {

template <typename T>
at::Tensor copy_as(const std::vector<T>& values, at::ScalarType type, at::Device device) {
  const auto bytes = static_cast<int64_t>(values.size() * sizeof(T));
  const at::Tensor tensor = at::empty({bytes / static_cast<int64_t>(at::elementSize(type))}, type);
  std::ranges::copy(values, static_cast<T*>(tensor.data_ptr()));
  return tensor.to(device);
}

inline LayerState state_of(const RandomLayer& layer, at::Device device) {
  const Layer view = layer.view();
  const auto bfloat16 = [&](const auto& values) { return copy_as(values, at::kBFloat16, device); };
  LayerState state;
  state.tensors = {copy_as(layer.codes, at::kByte, device)
                       .view({row_tiles(view.output.width), column_tiles(view.input.width),
                              layer.coding.bits, kPlaneBytes}),
                   bfloat16(layer.row_scale),
                   bfloat16(layer.in_scale),
                   bfloat16(layer.centre),
                   bfloat16(layer.out_scale),
                   copy_as(layer.bias, at::kFloat, device),
                   bfloat16(layer.input.factors),
                   copy_as(layer.input.permutation, at::kInt, device),
                   bfloat16(layer.output.factors),
                   copy_as(layer.output.permutation, at::kInt, device)};
  auto codebook = static_cast<int64_t>(layer.coding.codebook);
  if (!layer.row_zero.empty()) {
    codebook = 1;
    at::Tensor& rows = state.tensors[LayerState::kRowScale];
    rows = at::stack({rows, bfloat16(layer.row_zero)});
  }
  state.header = {kFormatVersion, codebook, layer.coding.bits, view.input.features,
                  view.output.features};
  for (const Rotation& side : {view.input, view.output}) {
    state.header.insert(state.header.end(), side.factor_sizes, side.factor_sizes + kMaxFactors);
  }
  return state;
}

inline at::Tensor input_of(const Batch& batch, at::Device device) {
  const at::ScalarType type = batch.scalar == Scalar::kFloat32   ? at::kFloat
                              : batch.scalar == Scalar::kFloat64 ? at::kDouble
                              : batch.scalar == Scalar::kFloat16 ? at::kHalf
                                                                 : at::kBFloat16;
  return copy_as(batch.input, type, device).view({batch.count, -1});
}

/// The worst element's error against the float64 reference, in units of its tolerance.
inline double worst_error(const at::Tensor& output, const RandomLayer& layer, const Batch& batch,
                          Activations activations = Activations::kExact) {
  const at::Tensor values = output.to(at::kCPU, at::kDouble).contiguous();
  const double* first = values.data_ptr<double>();
  return worst_error({first, first + values.numel()}, reference(layer.view(), batch, activations));
}

}  // namespace quip::kernels::testing
