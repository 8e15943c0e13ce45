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

template <typename T>
__device__ __forceinline__ float centred(const Layer& layer, const T* input, int feature) {
  return static_cast<float>(input[feature]) -
         (load_bfloat16(layer.centre, feature, 0) + load_bfloat16(layer.fine_centre, feature, 0));
}

/// in_scale * (x - centre) at a position of that vector. A missing feature reads the first and
/// drops it, so that no branch keeps several calls' loads apart.
template <typename T>
__device__ __forceinline__ float scaled_input(const Layer& layer, int position, const T* input) {
  const int found = feature_at(layer.input, position);
  const int feature = max(found, 0);
  const float value = load_bfloat16(layer.in_scale + feature) * centred(layer, input, feature);
  return found < 0 ? 0 : value;
}

__device__ inline float bias_at(const Layer& layer, int feature) {
  return layer.bias ? __ldg(layer.bias + feature) : 0.0F;
}

/// Where a position of Uᵀ's result goes, and what becomes of its value.
struct OutputTerms {
  int feature = -1;  // none, if negative
  float scale = 0;
  float bias = 0;

  __device__ float apply(float value) const { return scale * value + bias; }
};

__device__ __forceinline__ OutputTerms output_at(const Layer& layer, int position) {
  const int found = feature_at(layer.output, position);
  const int feature = max(found, 0);
  return {found, load_bfloat16(layer.out_scale, feature, 1), bias_at(layer, feature)};
}

}  // namespace quip::kernels::cuda
