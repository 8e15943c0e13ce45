// From a token to int8 activations, by one block.
#pragma once

#include "kernels/cuda/call.cuh"
#include "kernels/cuda/features.cuh"
#include "kernels/cuda/rotate.cuh"
#include "kernels/cuda/rotate_bfloat16.cuh"

namespace quip::kernels::cuda {

/// A warp's part of mean_row · (x - centre).
template <typename T>
__device__ __forceinline__ void multiply_mean_row(const Layer& layer, const T* input, float& part) {
  float sum = 0;
  const auto product = [&](int i) {
    return load_bfloat16(layer.mean_row + i) * centred(layer, input, i);
  };
  transfer(static_cast<int>(layer.input.features), product, [&](int, float own) { sum += own; });
  for (int distance = kWarpSize / 2; distance > 0; distance /= 2) {
    sum += __shfl_xor_sync(0xffffffffU, sum, distance);
  }
  if (lane_index() == 0) part = sum;
}

/// The block centres, scales and rotates a token, and sums it up but for its total. It returns a
/// function that reads Eight of the values.
template <Storage kStorage>
__device__ __forceinline__ auto rotate_token(const Call& call, const Layer& layer, int64_t token) {
  constexpr bool kInFloats = kStorage != Storage::kBFloat16;
  const EndPlan& plan = call.plan.input;
  TokenScratch& scratch = *shared_at<TokenScratch>(0);
  if (thread_index() == 0) scratch.summary = {.peak = kLeastPeak};
  if (thread_index() < 4) scratch.zeros[thread_index()] = 0;
  float* floats = buffers_of(plan, kStorage, call.workspace);
  if (!kInFloats) copy_factors(layer.input, plan);
  with_arrays(call.tokens, [&](const auto* input, auto* /*output*/) {
    input += token * layer.input.features;
    const auto scaled = [&](int position) { return scaled_input(layer, position, input); };
    const auto store = [&](int position, float value) { floats[position] = value; };
    kInFloats ? transfer(plan.slab_width, scaled, store) : load_lines(layer, plan, input);
    if (layer.mean_row) multiply_mean_row(layer, input, scratch.common_parts[warp_index()]);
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
  if (layer.mean_row && thread_index() == 0) {
#pragma unroll 1
    for (int i = 0; i < warp_count(); ++i) scratch.summary.common += scratch.common_parts[i];
  }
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
