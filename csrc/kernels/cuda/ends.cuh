// What comes before and after a product: a block takes one token at a time.
#pragma once

#include "kernels/cuda/call.cuh"
#include "kernels/cuda/int8.cuh"
#include "kernels/cuda/quads.cuh"
#include "kernels/cuda/rotate.cuh"
#include "kernels/cuda/rotate_bfloat16.cuh"

namespace quip::kernels::cuda {

template <Storage kStorage>
__device__ void copy_factors(const Rotation& rotation, const EndPlan& plan) {
  if constexpr (kStorage != Storage::kBFloat16)
    return copy_resident_factors({rotation, plan, false});
  // This may leave out the end of the last factor, which load_lines() reads for itself.
  for_each_in_block(plan.factor_bytes / kVectorBytes, [&](int i) {
    __pipeline_memcpy_async(shared_at<uint4>(sizeof(TokenScratch)) + i,
                            reinterpret_cast<const uint4*>(rotation.factors) + i, kVectorBytes);
  });
  __pipeline_commit();
}

/// A warp's part of mean_row · (x - centre).
template <typename T>
__device__ __forceinline__ float multiply_mean_row(const Layer& layer, const T* input) {
  float sum = 0;
  transfer(
      static_cast<int>(layer.input.features), thread_index(), thread_count(),
      [&](int i) {
        return load_bfloat16(layer.mean_row + i) *
               (static_cast<float>(input[i]) - centre_at(layer, i));
      },
      [&](int /*i*/, float product) { sum += product; });
  for (int distance = kWarpSize / 2; distance > 0; distance /= 2) {
    sum += __shfl_xor_sync(0xffffffffU, sum, distance);
  }
  return sum;
}

/// The function that reads Eight of a rotated token's values.
template <Storage kStorage>
__device__ __forceinline__ auto reader_of(const EndPlan& plan, const Buffers& buffers) {
  return [offset = plan.buffers_offset, width = plan.slab_width, front = buffers.front](int i) {
    if constexpr (kStorage == Storage::kBFloat16) {
      const uint4 pairs = shared_at<uint4>(offset + line_offset(i >> 1))[i & 1];
      return Eight{low_half(pairs.x), high_half(pairs.x), low_half(pairs.y), high_half(pairs.y),
                   low_half(pairs.z), high_half(pairs.z), low_half(pairs.w), high_half(pairs.w)};
    }
    Eight eight = reinterpret_cast<const Eight*>(front)[i];
#pragma unroll
    for (int k = 1; k < 8; ++k) eight.values[k] = 8 * i + k < width ? eight.values[k] : 0;
    return eight;
  };
}

/// The block centres, scales and rotates a token, and sums it up but for its total.
template <Storage kStorage>
__device__ __forceinline__ auto rotate_token(const Call& call, const Layer& layer, int64_t token) {
  const EndPlan& plan = call.plan.input;
  TokenScratch& scratch = *shared_at<TokenScratch>(0);
  if (thread_index() == 0) scratch.summary = {.peak = kLeastPeak};
  if (thread_index() < 4) scratch.zeros[thread_index()] = 0;
  Buffers buffers = buffers_of(plan, kStorage, call.workspace);
  with_arrays(call.tokens, [&](const auto* input, auto* /*output*/) {
    input += token * layer.input.features;
    if constexpr (kStorage == Storage::kBFloat16) {
      load_lines(layer, plan, input);
    } else {
      transfer(
          plan.slab_width, thread_index(), thread_count(),
          [&](int position) { return scaled_input(layer, position, input); },
          [&](int position, float value) { buffers.front[position] = value; });
    }
    if (layer.mean_row == nullptr) return;
    const float part = multiply_mean_row(layer, input);
    if (lane_index() == 0) scratch.common_parts[warp_index()] = part;
  });

  if constexpr (kStorage == Storage::kBFloat16) {
    __pipeline_wait_prior(0);
    __syncthreads();
    for (int k = layer.input.factor_count - 2, stride = 1; k >= 0; --k) {
      mix_lines(plan, plan.factors[k], stride);
      stride *= plan.factors[k].size;
      __syncthreads();
    }
  } else {
    apply_factors({layer.input, plan, false}, plan.slab_width, buffers);
  }
  const auto values = reader_of<kStorage>(plan, buffers);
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
  copy_factors<kStorage>(layer.input, call.plan.input);
  const bool looks_up = with_decoder(layer.coding, [](auto decoder) { return decoder.kLooksUp; });
  for (int64_t token = block_index(); token < call.tokens.count; token += block_count()) {
    const auto values = rotate_token<kStorage>(call, layer, token);
    convert_token(call.plan, values, looks_up, call.activations_of(token));
    if (thread_index() == 0) call.summary_of(token) = shared_at<TokenScratch>(0)->summary;
  }
}

/// A row's integer sum for a token, and that token's summary.
struct Product {
  int32_t sum;
  Summary summary;
};

struct RowPlace {
  int first_output;  // of the row's layer
  int slab;
  int row;
};

/// Writes product(i) for `count` tokens: as an output, or else as a sum for the output kernel.
template <typename Products>
__device__ __forceinline__ void write_row(const Call& call, const Layer& layer,
                                          const RowPlace& place, int64_t first_token, int count,
                                          const Products& product) {
  if (call.plan.has_output_kernel()) {
    if (place.row >= call.plan.padded_rows) return;
    int32_t* target = call.sums_of(place.slab, first_token) + place.row;
#pragma unroll 4
    for (int i = 0; i < count; ++i) target[i * call.plan.padded_rows] = product(i).sum;
  } else if (place.row < layer.output.features) {
    const RowTerms row_terms(layer, place.row);
    const OutputTerms output_terms = output_at(layer, place.row);
    with_arrays(call.tokens, [&](const auto* /*input*/, auto* output) {
      output += first_token * call.output_stride + place.first_output + place.row;
#pragma unroll 4
      for (int i = 0; i < count; ++i) {
        const auto [sum, summary] = product(i);
        store_rounded(output + i * call.output_stride,
                      output_terms.apply(row_terms.apply(sum, summary)) + summary.common);
      }
    });
  }
}

/// Adds up a token's sums for rows first .. first + count - 1, and scales them into `values`.
__device__ inline void gather_rows(const CallOf<1>& call, int64_t token, int first, int count,
                                   float* values) {
  const Summary summary = call.summary_of(token);
  for_each_in_block((count + kQuadRows - 1) / kQuadRows, [&](int quad) {
    int4 sum = {};
#pragma unroll 4
    for (int slab = 0; slab < call.plan.product.slabs; ++slab) {
      const int4 part =
          __ldcs(reinterpret_cast<const int4*>(call.sums_of(slab, token) + first) + quad);
      sum = {sum.x + part.x, sum.y + part.y, sum.z + part.z, sum.w + part.w};
    }
    const auto value = [&](int row, int32_t row_sum) {
      return RowTerms(call.layers[0], first + min(kQuadRows * quad + row, count - 1))
          .apply(row_sum, summary);
    };
    reinterpret_cast<float4*>(values)[quad] = {value(0, sum.x), value(1, sum.y), value(2, sum.z),
                                               value(3, sum.w)};
  });
}

/// Turns the product's sums into outputs: row scales, Uᵀ, out_scale and bias.
template <Storage kStorage>
__global__ void __launch_bounds__(kMaxThreads, 1)
    output_kernel(const __grid_constant__ CallOf<1> call) {
  const Layer& layer = call.layers[0];
  const EndPlan& plan = call.plan.output;
  const Side side{layer.output, plan, true};
  follow_previous_launch();
  copy_resident_factors(side);

  for (int64_t item = block_index(); item < call.tokens.count * plan.slabs; item += block_count()) {
    const int64_t token = item / plan.slabs;
    const int first = static_cast<int>(item - token * plan.slabs) * plan.slab_width;
    const int count = min(plan.slab_width, static_cast<int>(layer.output.width) - first);
    const float common = call.summary_of(token).common;
    const auto store = [&](int feature, float value) {
      with_arrays(call.tokens, [&](const auto* /*input*/, auto* output) {
        store_rounded(output + token * call.output_stride + feature, value + common);
      });
    };
    // A damaged permutation may skip outputs. They get the bias, not what the memory last held.
    for_each_in_block(layer.output.permutation ? static_cast<int>(layer.output.features) : 0,
                      [&](int feature) { store(feature, bias_at(layer, feature)); });
    Buffers buffers = buffers_of(plan, kStorage, call.workspace);
    gather_rows(call, token, first, count, buffers.front);
    apply_factors(side, count, buffers);
    transfer(
        count, thread_index(), thread_count(), [&](int i) { return output_at(layer, first + i); },
        [&](int i, const OutputTerms& terms) {
          if (terms.feature >= 0) store(terms.feature, terms.apply(buffers.front[i]));
        });
    __syncthreads();
  }
}

}  // namespace quip::kernels::cuda
