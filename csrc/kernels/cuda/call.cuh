// The argument of a layer's kernels.
#pragma once

#include "kernels/cuda/common.cuh"
#include "kernels/cuda/plan.h"

namespace quip::kernels::cuda {

/// Every element of the workspace is written before its value is used, so nothing needs clearing.
struct Call {
  Tokens tokens;
  int64_t output_stride;  // elements from one token's outputs to the next one's
  Plan plan;
  uint8_t* workspace;

  __device__ int8_t* activations_of(int64_t token) const {
    return reinterpret_cast<int8_t*>(workspace + plan.activations_offset) +
           token * plan.padded_columns;
  }
  __device__ Summary& summary_of(int64_t token) const {
    return reinterpret_cast<Summary*>(workspace + plan.summaries_offset)[token];
  }
  __device__ int32_t* sums_of(int slab, int64_t token) const {
    return reinterpret_cast<int32_t*>(workspace + plan.sums_offset) +
           (slab * tokens.count + token) * plan.padded_rows;
  }
};

/// The size of its argument adds to a launch's cost, so the table is no longer than it must be.
template <int kLayers>
struct CallOf : Call {
  Layer layers[kLayers];
};

template <int kLayers>
CallOf<kLayers> with_layers(const Call& call, std::span<const Layer> layers) {
  CallOf<kLayers> result{call};
  for (size_t i = 0; i < layers.size(); ++i) result.layers[i] = layers[i];
  return result;
}

}  // namespace quip::kernels::cuda
