// Kronecker products within a block, in float32, for factors of any size.
#pragma once

#include "kernels/cuda/common.cuh"

namespace quip::kernels::cuda {

/// The input's or the output's rotation. The output's is applied transposed.
struct Side {
  const Rotation& rotation;
  const EndPlan& plan;
  bool transposed;
};

/// Two arrays of the block's own, aligned to 16 bytes. `front` holds the values and `back` is free.
struct Buffers {
  float* front;
  float* back;
};

/// A block's barriers order its own part of the workspace as they do shared memory.
__device__ __forceinline__ Buffers buffers_of(const EndPlan& plan, Storage storage,
                                              uint8_t* workspace) {
  float* first = storage == Storage::kWide ? reinterpret_cast<float*>(workspace) +
                                                 int64_t{block_index()} * 2 * plan.buffer_floats
                                           : shared_at<float>(plan.buffers_offset);
  return {first, first + plan.buffer_floats};
}

/// Copies the coefficients of inputs first .. first + count - 1 to shared memory, a row an input.
/// The caller is number `worker` of `workers`.
__device__ inline void copy_factor(const Side& side, const FactorPlan& factor, int first, int count,
                                   int worker, int workers) {
  const BFloat16Bits* entries = side.rotation.factors + factor.source;
  float* copy = shared_at<float>(factor.offset);
  // Neighbouring threads read neighbouring entries, whichever way round the factor is wanted.
  const int run = side.transposed ? factor.size : count;
  const BFloat16Bits* corner = entries + (side.transposed ? first * factor.size : first);
  const auto load = [&](int index) {
    const auto [row, column] = locate(index, run);
    return load_bfloat16(corner + row * factor.size + column);
  };
  const auto store = [&](int index, float entry) {
    const auto [row, column] = locate(index, run);
    copy[side.transposed ? row * factor.pitch + column : column * factor.pitch + row] = entry;
  };
  transfer(count * factor.size, worker, workers, load, store);
}

/// Copies the small factors, which then stay for the whole launch. Each goes to a warp of its own,
/// so that their cache misses overlap.
__device__ inline void copy_resident_factors(const Side& side) {
  for (int k = warp_index(); k < side.rotation.factor_count; k += warp_count()) {
    const FactorPlan& factor = side.plan.factors[k];
    if (factor.streamed_rows != 0) continue;
    copy_factor(side, factor, 0, factor.size, lane_index(), kWarpSize);
  }
}

/// back[v][i] += sum of copy[j - first][i] * front[j][v] over inputs first .. first + count - 1.
/// A thread makes four outputs of kVectors vectors, so it may read past the front buffer's values.
__device__ inline void multiply_rows(const FactorPlan& factor, int first, int count, int vectors,
                                     const Buffers& buffers) {
  constexpr int kVectors = kRotatedTogether;
  const int quads = (factor.size + 3) / 4;
  for_each_in_block((vectors + kVectors - 1) / kVectors * quads, [&](int item) {
    const auto [bundle, quad] = locate(item, quads);
    const int vector = kVectors * bundle;
    const int output = 4 * quad;
    const float* coefficients = shared_at<float>(factor.offset) + output;
    const float* inputs = buffers.front + first * vectors + vector;
    float sums[kVectors][4] = {};
#pragma unroll 4
    for (int j = 0; j < count; ++j) {
      const float4 four = *reinterpret_cast<const float4*>(coefficients + j * factor.pitch);
#pragma unroll
      for (int v = 0; v < kVectors; ++v) {
        const float input = inputs[j * vectors + v];
        sums[v][0] += four.x * input;
        sums[v][1] += four.y * input;
        sums[v][2] += four.z * input;
        sums[v][3] += four.w * input;
      }
    }
    // Sums past the factor's size or past the last vector come from padding, and are dropped.
#pragma unroll
    for (int v = 0; v < kVectors; ++v) {
      if (v > 0 && vector + v >= vectors) break;
      float* outputs = buffers.back + (vector + v) * factor.size + output;
      const float* sum = sums[v];
      if (first == 0 && factor.size % 4 == 0) {
        *reinterpret_cast<float4*>(outputs) = {sum[0], sum[1], sum[2], sum[3]};
        continue;
      }
#pragma unroll
      for (int i = 0; i < 4; ++i) {
        if (output + i < factor.size) outputs[i] = first == 0 ? sum[i] : outputs[i] + sum[i];
      }
    }
  });
}

/// Applies the factors to the `elements` floats in front. Each factor mixes the slowest index and
/// makes it the fastest, so all steps are the same loop, and its reads never share a bank.
/// The whole block calls it, with no need of a barrier before or after.
__device__ inline void apply_factors(const Side& side, int elements, Buffers& buffers) {
  __syncthreads();
  for (int k = 0; k < side.rotation.factor_count; ++k) {
    const FactorPlan& factor = side.plan.factors[k];
    const int step = factor.streamed_rows != 0 ? factor.streamed_rows : factor.size;
    for (int row = 0; row < factor.size; row += step) {
      const int count = min(step, factor.size - row);
      if (factor.streamed_rows != 0) {
        copy_factor(side, factor, row, count, thread_index(), thread_count());
        __syncthreads();
      }
      multiply_rows(factor, row, count, locate(elements, factor.size).row, buffers);
      __syncthreads();
    }
    buffers = {buffers.back, buffers.front};
  }
}

}  // namespace quip::kernels::cuda
