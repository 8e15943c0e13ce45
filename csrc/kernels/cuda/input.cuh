// From a token to int8 activations, by one block.
#pragma once

#include "kernels/cuda/call.cuh"
#include "kernels/cuda/features.cuh"
#include "kernels/cuda/rotate.cuh"
#include "kernels/cuda/rotate_bfloat16.cuh"

namespace quip::kernels::cuda {

/// The block finds a token's share of the centre.
template <bool kByFours, typename T>
__device__ __forceinline__ Centred<T> centre_token(const Layer& layer, const T* input,
                                                   TokenScratch& scratch) {
  if (!layer.centre_output) return {input, 1};
  const auto term = [&](int i) {
    return kByFours ? share_of_four(layer, input, i)
                    : share_weight(layer, i) * static_cast<float>(input[i]);
  };
  const int terms = static_cast<int>(layer.input.features) / (kByFours ? 4 : 1);
  return {input, block_sum(terms, term, scratch.share_parts)};
}

/// The block centres, scales and rotates a token, and sums it up but for its total. It returns a
/// function that reads Eight of the values.
template <Storage kStorage>
__device__ __forceinline__ auto rotate_token(const Call& call, const Layer& layer, int64_t token) {
  constexpr bool kInFloats = kStorage != Storage::kBFloat16;
  const EndPlan& plan = call.plan.input;
  TokenScratch& scratch = *shared_at<TokenScratch>(0);
  if (thread_index() < 4) scratch.zeros[thread_index()] = 0;
  float* floats = buffers_of(plan, kStorage, call.workspace);
  if (!kInFloats) copy_factors(layer.input, plan);
  with_arrays(call.tokens, [&](const auto* input, auto* /*output*/) {
    const auto features = static_cast<int>(layer.input.features);
    const auto centred = centre_token<!kInFloats>(layer, input + token * features, scratch);
    const auto scaled = [&](int position) { return scaled_input(layer, position, centred); };
    const auto store = [&](int position, float value) { floats[position] = value; };
    kInFloats ? transfer(plan.slab_width, scaled, store) : load_lines(layer, plan, centred);
    const auto term = [&](int i) {
      return load_bfloat16(layer.mean_row + i) * centred.rest(layer, i);
    };
    const float common = layer.mean_row ? block_sum(features, term, scratch.common_parts) : 0;
    if (thread_index() == 0) {
      scratch.summary = {.peak = kLeastPeak, .common = common, .share = centred.share};
    }
  });
  if (kInFloats) floats = rotate(layer.input, /*transposed=*/false, plan, floats);
  if (!kInFloats) rotate_lines(layer.input, plan);

  const auto values = [&plan, floats](int i) {
    if (!kInFloats) return read_lines(plan, i);
    Eight eight = reinterpret_cast<const Eight*>(floats)[i];
#pragma unroll
    for (int k = 1; k < 8; ++k) eight.values[k] = 8 * i + k < plan.slab_width ? eight.values[k] : 0;
    return eight;
  };
  raise_peak(values, plan.slab_width, scratch.summary);
  return values;
}

/// The block converts what rotate_token() returned to int8, and completes the summary.
template <typename Values>
__device__ __forceinline__ void convert_token(const Plan& plan, const Values& values, bool looks_up,
                                              int8_t* activations) {
  __syncthreads();
  convert_to_int8(values, plan.input.slab_width, plan.padded_columns, looks_up,
                  shared_at<TokenScratch>(0)->summary, activations);
  __syncthreads();
}

/// Writes each token to the workspace as int8, with its summary.
template <Storage kStorage>
__global__ void __launch_bounds__(kMaxThreads, 1)
    input_kernel(const __grid_constant__ CallOf<1> call) {
  const Layer& layer = call.layers[0];
  follow_previous_launch();
  const bool looks_up = with_decoder(layer.coding, [](auto decoder) { return decoder.kLooksUp; });
  for (int64_t token = block_index(); token < call.tokens.count; token += block_count()) {
    const auto values = rotate_token<kStorage>(call, layer, token);
    convert_token(call.plan, values, looks_up, call.activations_of(token));
    if (thread_index() == 0) call.summary_of(token) = shared_at<TokenScratch>(0)->summary;
  }
}

}  // namespace quip::kernels::cuda
