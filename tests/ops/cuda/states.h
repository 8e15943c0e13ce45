// The kernel tests' random layers and batches, as the operators' tensors.
#pragma once

#include <ATen/ATen.h>
#include <quip/layer_state.h>

#include <vector>

#include "tests/kernels/cuda/siblings.h"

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
  const bool has_centre_output = !layer.centre_output.empty();
  if (has_centre_output) {
    at::Tensor& rows = state.tensors[LayerState::kBias];
    rows = at::cat({copy_as(layer.centre_output, at::kFloat, device), rows})
               .view({-1, view.output.features});
  }
  state.header = {has_centre_output ? 3 : 1, codebook, layer.coding.bits, view.input.features,
                  view.output.features};
  for (const Rotation& side : {view.input, view.output}) {
    state.header.insert(state.header.end(), side.factor_sizes, side.factor_sizes + kMaxFactors);
  }
  return state;
}

/// The bands, as one layer. The first must be the narrowest.
inline LayerState state_of(const Siblings& bands, at::Device device) {
  LayerState state = state_of(bands.layers[0], device);
  state.header[0] = std::max<int64_t>(state.header[0], 2);
  state.header[4] = 0;
  std::vector<at::Tensor> parts[LayerState::kEntryCount];
  for (const RandomLayer& band : bands.layers) {
    const LayerState own = state_of(band, device);
    for (size_t i = 0; i < own.tensors.size(); ++i)
      parts[i].push_back(i == LayerState::kBias ? own.tensors[i] : own.tensors[i].flatten());
    state.header.insert(state.header.end(), {own.header[4], own.header[1], own.header[2]});
    state.header[4] += own.header[4];
  }
  using enum LayerState::Entry;
  for (const auto entry : {kCodes, kRowScale, kOutScale, kBias})
    state.tensors[entry] = at::cat(parts[entry], -1);
  state.tensors[kInScale] =
      at::stack({state.tensors[kInScale], copy_as(bands.mean_row, at::kBFloat16, device)});
  return state;
}

/// The arguments of quip::_linear_siblings.
struct JoinedStates {
  std::vector<at::Tensor> states;
  std::vector<int64_t> headers, header_sizes;

  explicit JoinedStates(const std::vector<LayerState>& layers) {
    for (const LayerState& layer : layers) {
      states.insert(states.end(), layer.tensors.begin(), layer.tensors.end());
      headers.insert(headers.end(), layer.header.begin(), layer.header.end());
      header_sizes.push_back(std::ssize(layer.header));
    }
  }
};

inline at::Tensor input_of(const Batch& batch, at::Device device) {
  const at::ScalarType type = batch.scalar == Scalar::kFloat32   ? at::kFloat
                              : batch.scalar == Scalar::kFloat64 ? at::kDouble
                              : batch.scalar == Scalar::kFloat16 ? at::kHalf
                                                                 : at::kBFloat16;
  return copy_as(batch.input, type, device).view({batch.count, -1});
}

/// The worst element's error in units of its tolerance.
inline double worst_error(const at::Tensor& output, const Expected& expected) {
  const at::Tensor values = output.to(at::kCPU, at::kDouble).contiguous();
  const double* first = values.data_ptr<double>();
  return worst_error({first, first + values.numel()}, expected);
}

}  // namespace quip::kernels::testing
