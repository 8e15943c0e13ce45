// Random layers that share their input, and their reference side by side.
#pragma once

#include <vector>

#include "tests/kernels/cases.h"

namespace quip::kernels::testing {

struct Siblings {
  std::vector<RandomLayer> layers;
  /// Bands have one, and share the whole transform of the input.
  std::vector<BFloat16Bits> mean_row;

  /// Their codings take turns.
  Siblings(Shape shape, const std::vector<int64_t>& outputs, bool are_bands) {
    for (const int64_t count : outputs) {
      shape.out_features = count;
      const auto turn = static_cast<uint32_t>(layers.size() + 5);
      RandomLayer& layer = layers.emplace_back(shape, coding_at(turn), turn);
      if (!are_bands) continue;
      layer.input = layers[0].input;
      layer.in_scale = layers[0].in_scale;
      layer.centre = layers[0].centre;
    }
    if (are_bands) mean_row.assign(layers[0].in_scale.rbegin(), layers[0].in_scale.rend());
  }

  std::vector<Layer> views() const {
    std::vector<Layer> views;
    views.reserve(layers.size());
    for (const RandomLayer& layer : layers) {
      views.emplace_back(layer.view()).mean_row = mean_row.empty() ? nullptr : mean_row.data();
    }
    return views;
  }

  Batch batch(int64_t count, Scalar scalar) const {
    Layer whole = layers[0].view();
    whole.output.features = 0;
    for (const RandomLayer& layer : layers) whole.output.features += layer.shape.out_features;
    return {whole, scalar, random_inputs(whole, count, 7)};
  }

  Expected expected(const Batch& batch, Activations activations) const {
    std::vector<Expected> parts;
    parts.reserve(layers.size());
    for (const Layer& layer : views()) parts.push_back(reference(layer, batch, activations));
    Expected whole;
    for (int64_t token = 0; token < batch.count; ++token) {
      for (const Expected& part : parts) {
        const int64_t size = std::ssize(part.values) / batch.count;
        for (int64_t i = token * size; i < (token + 1) * size; ++i) {
          whole.values.push_back(part.values[i]);
          whole.tolerances.push_back(part.tolerances[i]);
        }
      }
    }
    return whole;
  }
};

}  // namespace quip::kernels::testing
