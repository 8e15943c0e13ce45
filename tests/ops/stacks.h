// A stack of random layers, and the float64 reference of a call.
#pragma once

#include <quip/ops.h>

#include "tests/ops/cuda/states.h"

namespace quip::kernels::testing {

/// An expert for each coding.
struct RandomExperts {
  std::vector<RandomLayer> layers;
  LayerState state;

  RandomExperts(Shape shape, at::Device device) {
    shape.parts &= ~unsigned{kZeroPoints};
    std::vector<LayerState> states;
    for (const Coding& coding : kCodings) {
      states.push_back(state_of(layers.emplace_back(shape, coding, layers.size()), device));
    }
    state = stack(states);
  }

  /// The worst error of `run(input, experts)` in units of its tolerance. Some slots name no expert.
  template <typename Run>
  double error_of(int64_t tokens, bool is_shared, Scalar scalar, Activations activations,
                  const Run& run) const {
    constexpr int64_t kSlots = 3;
    const int64_t per_input = is_shared ? kSlots : 1;
    const Layer first = layers[0].view();
    const at::Device device = state.tensors[0].device();
    const Batch batch(first, scalar, random_inputs(first, tokens * kSlots / per_input, 1));
    const at::Tensor rows = input_of(batch, device);
    const int64_t count = std::ssize(layers);
    const at::Tensor experts = (at::arange(tokens * kSlots) * 7 + 3).remainder(count + 2) - 1;
    const at::Tensor outputs = run(is_shared ? rows : rows.view({tokens, kSlots, -1}),
                                   experts.view({tokens, kSlots}).to(device))
                                   .flatten(0, 1)
                                   .cpu();
    const std::vector<double> inputs = batch.inputs();
    double worst = 0;
    for (int64_t slot = 0; slot < tokens * kSlots; ++slot) {
      const auto expert = experts[slot].item<int64_t>();
      if (expert < 0 || expert >= count) {
        if (outputs[slot].ne(0).any().item<bool>()) return INFINITY;
        continue;
      }
      const auto row = inputs.begin() + slot / per_input * first.input.features;
      const Layer own = layers[expert].view();
      const Batch alone(own, scalar, {row, row + first.input.features});
      worst = std::max(worst, worst_error(outputs[slot], reference(own, alone, activations)));
    }
    return worst;
  }
};

}  // namespace quip::kernels::testing
