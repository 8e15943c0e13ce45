// Small device functions that several kernels use. Grids and blocks are one-dimensional.
#pragma once

#include "kernels/cuda/device.cuh"

namespace quip::kernels::cuda {

__device__ inline int thread_index() { return static_cast<int>(threadIdx.x); }
__device__ inline int thread_count() { return static_cast<int>(blockDim.x); }
__device__ inline int block_index() { return static_cast<int>(blockIdx.x); }
__device__ inline int block_count() { return static_cast<int>(gridDim.x); }
__device__ inline int lane_index() { return static_cast<int>(threadIdx.x % kWarpSize); }
__device__ inline int warp_index() { return static_cast<int>(threadIdx.x / kWarpSize); }
__device__ inline int warp_count() { return static_cast<int>(blockDim.x / kWarpSize); }

__device__ inline int64_t grid_thread_index() {
  return int64_t{block_index()} * thread_count() + thread_index();
}

/// A zero that the compiler does not know, and so cannot fold into other values.
__device__ inline uint32_t unknown_zero() { return threadIdx.y; }

/// Shares out body(0) .. body(count - 1) over the block. A thread seldom gets more than a few, and
/// the code runs once a launch from a cold instruction cache, so it is not unrolled.
template <typename Body>
__device__ __forceinline__ void for_each_in_block(int count, const Body& body) {
#pragma unroll 1
  for (int i = thread_index(); i < count; i += thread_count()) body(i);
}

/// The same, over the grid.
template <typename Body>
__device__ __forceinline__ void for_each_in_grid(int64_t count, const Body& body) {
#pragma unroll 1
  for (int64_t i = grid_thread_index(); i < count; i += block_count() * thread_count()) body(i);
}

/// Shares out store(i, load(i)) for 0 .. count - 1 over the block. A thread makes several loads
/// before it stores any, and so waits for memory once for all of them.
template <typename Load, typename Store>
__device__ __forceinline__ void transfer(int count, const Load& load, const Store& store) {
  constexpr int kInFlight = 8;
  const int workers = thread_count();
#pragma unroll 1
  for (int first = thread_index(); first < count; first += kInFlight * workers) {
    decltype(load(0)) loaded[kInFlight];
#pragma unroll
    for (int k = 0; k < kInFlight; ++k) loaded[k] = load(min(first + k * workers, count - 1));
#pragma unroll
    for (int k = 0; k < kInFlight; ++k) {
      if (first + k * workers < count) store(first + k * workers, loaded[k]);
    }
  }
}

/// The sum of `own` over a warp, in each of its lanes.
__device__ __forceinline__ float warp_sum(float own) {
  for (int distance = kWarpSize / 2; distance > 0; distance /= 2) {
    own += __shfl_xor_sync(0xffffffffU, own, distance);
  }
  return own;
}

/// The sum of `own` over the block, in each of its threads. `parts` is free again after the next
/// barrier.
__device__ __forceinline__ float block_sum(float own, WarpParts& parts) {
  own = warp_sum(own);
  if (lane_index() == 0) parts.values[warp_index()] = own;
  if (thread_index() >= warp_count() && thread_index() < kMaxWarps)
    parts.values[thread_index()] = 0;
  __syncthreads();
  WarpParts all = parts;
#pragma unroll
  for (int i = kMaxWarps - 1; i > 0; --i) all.values[i / 2] += all.values[i];  // as a tree
  return all.values[0];
}

/// The same for term(0) .. term(count - 1).
template <typename Term>
__device__ __forceinline__ float block_sum(int count, const Term& term, WarpParts& parts) {
  float sum = 0;
#pragma unroll 4
  for (int i = thread_index(); i < count; i += thread_count()) sum += term(i);
  return block_sum(sum, parts);
}

struct Cell {
  int row;
  int column;
};

/// Where `index`, which is below 2^20, lies in a row-major array. Integer division would take four
/// times the instructions. (index + 0.5) / columns is further from any integer than the 2 units in
/// the last place by which the division may miss it, so this is exact.
__device__ __forceinline__ Cell locate(int index, int columns) {
  const auto row = static_cast<int>(
      divide_roughly(static_cast<float>(index) + 0.5F, static_cast<float>(columns)));
  return {row, index - row * columns};
}

struct Range {
  int first;
  int last;  // one past the end

  __device__ int size() const { return last - first; }
};

template <typename T>
__device__ T* shared_at(int byte_offset) {
  return reinterpret_cast<T*>(shared_memory() + byte_offset);
}

/// The two bfloat16 values of a word.
__device__ inline float low_half(uint32_t pair) { return __uint_as_float(pair << 16); }
__device__ inline float high_half(uint32_t pair) { return __uint_as_float(pair & 0xffff0000U); }
__device__ inline float load_bfloat16(const BFloat16Bits* value) { return low_half(__ldg(value)); }

/// An element of an array that the layer may lack.
__device__ inline float load_bfloat16(const BFloat16Bits* array, int index, float otherwise) {
  return array ? load_bfloat16(array + index) : otherwise;
}

}  // namespace quip::kernels::cuda
