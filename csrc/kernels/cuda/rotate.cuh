// Kronecker products within a block, in float32, for factors of any size.
#pragma once

#include "kernels/cuda/common.cuh"

namespace quip::kernels::cuda {

/// The first of a block's two float buffers. Its barriers order its own part of the workspace as
/// they do shared memory.
__device__ __forceinline__ float* buffers_of(const EndPlan& plan, Storage storage,
                                             uint8_t* workspace) {
  if (storage != Storage::kWide) return shared_at<float>(plan.buffers_offset);
  return reinterpret_cast<float*>(workspace) + int64_t{block_index()} * 2 * plan.buffer_floats;
}

/// to[v][i] = sum over j of F[i][j] * from[j][v], where F[i][j] is factor[i * down + j * across].
/// A thread makes four outputs of four vectors. Neighbouring threads take neighbouring vectors, so
/// a warp reads few entries of F at once, and different banks of `from`.
__device__ inline void apply_factor(const BFloat16Bits* factor, int size, int down, int across,
                                    int vectors, const float* from, float* to) {
  const int bundles = (vectors + 3) / 4;
  for_each_in_block((size + 3) / 4 * bundles, [&](int item) {
    // Past the last output or vector, that one is computed again and dropped.
    const Cell first = locate(item, bundles);
    const auto output = [&](int k) { return 4 * first.row + k / 4; };
    const auto vector = [&](int k) { return first.column + k % 4 * bundles; };
    float sums[16] = {};
#pragma unroll 4
    for (int j = 0; j < size; ++j) {
      float entry = 0;
#pragma unroll
      for (int k = 0; k < 16; ++k) {
        const int row = min(output(k), size - 1);
        if (k % 4 == 0) entry = load_bfloat16(factor + row * down + j * across);
        sums[k] += entry * from[j * vectors + min(vector(k), vectors - 1)];
      }
    }
#pragma unroll
    for (int k = 0; k < 16; ++k) {
      if (output(k) < size && vector(k) < vectors) to[vector(k) * size + output(k)] = sums[k];
    }
  });
}

/// Rotates the vector in the first buffer, and returns the buffer that has the result. Each factor
/// mixes the slowest index and makes it the fastest, so all steps are the same loop. The whole
/// block calls it, with no need of a barrier before or after.
__device__ inline float* rotate(const Rotation& rotation, bool transposed, const EndPlan& plan,
                                float* buffers) {
  const BFloat16Bits* factor = rotation.factors;
  __syncthreads();
  for (int k = 0; k < rotation.factor_count; ++k) {
    const int size = rotation.factor_sizes[k];
    apply_factor(factor, size, transposed ? 1 : size, transposed ? size : 1, plan.slab_width / size,
                 buffers + k % 2 * plan.buffer_floats, buffers + (k + 1) % 2 * plan.buffer_floats);
    factor += size * size;
    __syncthreads();
  }
  return buffers + rotation.factor_count % 2 * plan.buffer_floats;
}

}  // namespace quip::kernels::cuda
