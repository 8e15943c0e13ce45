// From a token to int8 activations, by one block.
#pragma once

#include "kernels/cuda/call.cuh"
#include "kernels/cuda/features.cuh"
#include "kernels/cuda/rotate.cuh"
#include "kernels/cuda/rotate_bfloat16.cuh"

namespace quip::kernels::cuda {

/// The block centres, scales and rotates a token in floats, and finds its share and its peak.
/// `floats` is its first buffer, and then the one that has the result.
__device__ __forceinline__ float rotate_in_floats(const Tokens& token, const Layer& layer,
                                                  const EndPlan& plan, TokenScratch& scratch,
                                                  float*& floats) {
  const auto features = static_cast<int>(layer.input.features);
  float share = 1;
  with_arrays(token, [&]<typename T>(const T* input, T* /*output*/) {
    const auto term = [&](int i) { return share_weight(layer, i) * static_cast<float>(input[i]); };
    if (layer.centre_output) share = block_sum(features, term, scratch.share_parts);
    const auto scaled = [&](int position) {
      return scaled_input(layer, position, Centred<T>{input, share});
    };
    transfer(plan.slab_width, scaled, [&](int position, float value) { floats[position] = value; });
  });
  floats = rotate(layer.input, /*transposed=*/false, plan, floats);
  // Magnitudes order as their bits do, with NaN on top, so a NaN reaches the scale and the outputs.
  uint32_t peak = 0;
  for_each_in_block(plan.slab_width,
                    [&](int i) { peak = max(peak, __float_as_uint(floats[i]) & 0x7fffffffU); });
  atomicMax(&scratch.summary.peak, peak);  // The compiler reduces a warp's values first.
  return share;
}

/// The block centres, scales and rotates a token, and sums it up but for its total. It returns a
/// function that reads Eight of the values, after a barrier.
template <Storage kStorage>
__device__ __forceinline__ auto rotate_token(const Call& call, const Layer& layer, int64_t index) {
  constexpr bool kInFloats = kStorage != Storage::kBFloat16;
  const EndPlan& plan = call.plan.input;
  TokenScratch& scratch = *shared_at<TokenScratch>(0);
  if (thread_index() == 0) scratch.summary = {.peak = kLeastPeak};
  const Tokens token{1, call.tokens.scalar, call.tokens.input_at(index * layer.input.features)};
  float* floats = buffers_of(plan, kStorage, call.workspace);
  const float share = kInFloats ? rotate_in_floats(token, layer, plan, scratch, floats)
                                : rotate_in_bfloat16(token, layer, plan, scratch);
  if (thread_index() == 0) scratch.summary.share = share;
  if (layer.mean_row) {
    const auto features = static_cast<int>(layer.input.features);
    const float common = with_arrays(token, [&]<typename T>(const T* input, T* /*output*/) {
      const Centred<T> centred{input, share};
      const auto term = [&](int i) {
        return load_bfloat16(layer.mean_row + i) * centred.rest(layer, i);
      };
      return block_sum(features, term, scratch.common_parts);
    });
    if (thread_index() == 0) scratch.summary.common = common;
  }

  return [&plan, floats](int i) {
    if (!kInFloats) return read_lines(plan, i);
    Eight eight = reinterpret_cast<const Eight*>(floats)[i];
#pragma unroll
    for (int k = 1; k < 8; ++k) eight.values[k] = 8 * i + k < plan.slab_width ? eight.values[k] : 0;
    return eight;
  };
}

/// The block converts what rotate_token() returned to int8, and completes the summary.
template <typename Values, typename Store>
__device__ __forceinline__ void convert_token(const Plan& plan, const Values& values, bool looks_up,
                                              const Store& store) {
  __syncthreads();
  convert_to_int8(values, plan.input.slab_width, plan.padded_columns, looks_up,
                  shared_at<TokenScratch>(0)->summary, store);
  __syncthreads();
}

/// Writes each token to the workspace as int8, with its summary.
template <Storage kStorage>
__global__ void __launch_bounds__(kMaxThreads, kStorage == Storage::kBFloat16 ? 2 : 1)
    input_kernel(const __grid_constant__ CallOf<1> call) {
  const Layer& layer = call.layers[0];
  follow_previous_launch();
  const bool looks_up = with_decoder(layer.coding, [](auto decoder) { return decoder.kLooksUp; });
  for (int64_t token = block_index(); token < call.tokens.count; token += block_count()) {
    const auto values = rotate_token<kStorage>(call, layer, token);
    convert_token(call.plan, values, looks_up, [&](unsigned column, uint2 steps) {
      // In the order of gemm.cuh.
      const unsigned chunk = column / kChunkColumns * kChunkColumns;
      auto* words = reinterpret_cast<uint32_t*>(call.activations_of(token) + chunk) +
                    (column % kTileColumns + column / kTileColumns % kChunkTiles);
      words[0] = steps.x;
      words[kChunkTiles] = steps.y;
    });
    if (thread_index() == 0) call.summary_of(token) = shared_at<TokenScratch>(0)->summary;
    if (kStorage == Storage::kBFloat16) break;  // Each token has a block, which saves registers.
  }
}

}  // namespace quip::kernels::cuda
