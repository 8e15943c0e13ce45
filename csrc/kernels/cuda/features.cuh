// The layer's two ends: what happens to one feature before V, and after Uᵀ.
#pragma once

#include "kernels/cuda/common.cuh"

namespace quip::kernels::cuda {

/// Returns visit(input, output), with the tokens' arrays in their own type. A branch here saves
/// compiling each kernel four times.
template <typename Visit>
__device__ __forceinline__ auto with_arrays(const Tokens& tokens, const Visit& visit) {
  const auto as = [&](auto element) {
    using T = decltype(element);
    return visit(static_cast<const T*>(tokens.input), static_cast<T*>(tokens.output));
  };
  switch (tokens.scalar) {
    case Scalar::kFloat16:
      return as(__half{});
    case Scalar::kBFloat16:
      return as(__nv_bfloat16{});
    case Scalar::kFloat32:
      return as(float{});
    default:
      return as(double{});
  }
}

/// The feature at a position of the permuted and padded vector, or -1 if there is none.
__device__ inline int feature_at(const Rotation& rotation, int position) {
  const auto features = static_cast<int>(rotation.features);
  const bool permuted = rotation.permutation != nullptr && position < features;
  const int feature = permuted ? __ldg(rotation.permutation + position) : position;
  return feature >= 0 && feature < features ? feature : -1;
}

__device__ __forceinline__ float centre_at(const Layer& layer, int feature) {
  return load_bfloat16(layer.centre, feature, 0) + load_bfloat16(layer.fine_centre, feature, 0);
}

/// What a feature adds to a token's share of the centre, for each unit of its value.
__device__ __forceinline__ float share_weight(const Layer& layer, int feature) {
  const float gain = load_bfloat16(layer.in_scale + feature);
  return gain * (gain * centre_at(layer, feature));
}

/// A token, and its share of the centre.
template <typename T>
struct Centred {
  const T* input;
  float share;

  __device__ float rest(const Layer& layer, int feature) const {
    return static_cast<float>(input[feature]) - share * centre_at(layer, feature);
  }
};

/// in_scale * rest at a position of the permuted vector. A missing feature reads the first and
/// drops it, so that no branch keeps several calls' loads apart.
template <typename T>
__device__ __forceinline__ float scaled_input(const Layer& layer, int position, Centred<T> token) {
  const int found = feature_at(layer.input, position);
  const int feature = max(found, 0);
  const float value = load_bfloat16(layer.in_scale + feature) * token.rest(layer, feature);
  return found < 0 ? 0 : value;
}

/// Where a position of Uᵀ's result goes, and what becomes of its value.
struct OutputTerms {
  int feature;  // none, if negative
  float scale;
  float centre_output;
  float bias;

  __device__ float apply(float value, const Summary& token) const {
    return scale * (value + token.common + token.share * centre_output) + bias;
  }
};

__device__ __forceinline__ OutputTerms output_terms(const Layer& layer, int found) {
  const int feature = max(found, 0);
  const auto load = [&](const float* array) { return array ? __ldg(array + feature) : 0.0F; };
  return {found, load_bfloat16(layer.out_scale, feature, 1), load(layer.centre_output),
          load(layer.bias)};
}

__device__ __forceinline__ OutputTerms output_at(const Layer& layer, int position) {
  return output_terms(layer, feature_at(layer.output, position));
}

}  // namespace quip::kernels::cuda
