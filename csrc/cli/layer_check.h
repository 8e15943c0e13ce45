// How `quip doctor` judges a kernel's layer.
#pragma once

#include <ATen/ATen.h>
#include <quip/layer_state.h>

#include "format/state.h"
#include "ops/linear.h"

namespace quip::cli {

/// Throws unless `output` is the layer's result in floating point, as nearly as int8 allows.
inline void check_layer(const LayerState& state, const at::Tensor& input,
                        const at::Tensor& output) {
  // In units of the product's rms. The int8 step's usual error is 0.01, and the worst 0.1.
  constexpr double kUsualTolerance = 0.03;
  constexpr double kWorstTolerance = 0.3;
  const auto rms = [](const at::Tensor& values) { return values.square().mean().sqrt(); };
  const at::Tensor expected =
      ops::linear_unfused(input.to(at::kFloat), state.tensors, state.header);
  const at::Tensor errors =
      (output - expected) /
      rms(expected - format::restore(state.tensors, state.header).transforms.bias);
  const auto usual = rms(errors).item<double>();
  const auto worst = errors.abs().max().item<double>();
  TORCH_CHECK(usual < kUsualTolerance && worst < kWorstTolerance, "a layer of ",
              state.in_features(), " to ", state.out_features(), " on the ", state.codebook(),
              " at ", state.bits(), " bits has an error of ", usual, ", and at worst ", worst,
              ", for ", input.size(0), " tokens of ", input.scalar_type());
}

}  // namespace quip::cli
