// The input's rotation on the tensor cores. Sums are float32, and each factor's operand and result
// are rounded to bfloat16. docs/cuda.md bounds the error that this adds.
#pragma once

#include "kernels/cuda/int8.cuh"
#include "kernels/cuda/mma.cuh"

namespace quip::kernels::cuda {

/// Four elements that one or two instructions load.
template <typename T>
struct alignas(sizeof(T) == 2 ? 8 : kVectorBytes) Four {
  T values[4];
};

/// Two neighbouring entries of a factor, as an operand of mma. They may lie at any even address.
__device__ inline uint32_t pair_at(const BFloat16Bits* first) {
  return permute_bytes(first[0], first[1], 0x5410);
}

/// What the features from 4 * `four` on add to a token's share of the centre.
template <typename T>
__device__ __forceinline__ float share_of_four(const Layer& layer, const T* input, int four) {
  const Four<T> x = reinterpret_cast<const Four<T>*>(input)[four];
  const uint2 scales = reinterpret_cast<const uint2*>(layer.in_scale)[four];
  const uint2 centres = reinterpret_cast<const uint2*>(layer.centre)[four];
  const auto term = [&](int i, float scale, float centre) {
    return scale * (scale * centre) * static_cast<float>(x.values[i]);
  };
  return term(0, low_half(scales.x), low_half(centres.x)) +
         term(1, high_half(scales.x), high_half(centres.x)) +
         term(2, low_half(scales.y), low_half(centres.y)) +
         term(3, high_half(scales.y), high_half(centres.y));
}

/// Centres and scales a token, and mixes each line by the last factor, all in registers. A sum may
/// take its terms in any order, so a lane keeps four neighbouring elements of every eighth line.
template <typename T>
__device__ __forceinline__ void load_lines(const Layer& layer, const EndPlan& plan,
                                           Centred<T> token) {
  const auto features = static_cast<unsigned>(layer.input.features);
  const int factor_row = lane_group() / 2 * 4 + lane_group() % 2;
  const BFloat16Bits* entries = layer.input.factors + plan.factor_entries +
                                ((factor_row - kLineLength) * kLineLength + 4 * lane_in_group());
#pragma unroll 1
  for (int first = warp_index() * kLineLength; first * kLineLength < plan.slab_width;
       first += warp_count() * kLineLength) {
    uint32_t lines[4];
#pragma unroll
    for (int k = 0; k < 2; ++k) {
      // Padding reads the last features and drops them, so that no branch keeps the loads apart.
      const unsigned four = (first + 8 * k) * kLineLength / 4 + lane_index();
      const unsigned read = min(four, features / 4 - 1);
      const auto words = [&](const BFloat16Bits* array) {
        return reinterpret_cast<const uint2*>(array)[read];
      };
      const Four<T> x = reinterpret_cast<const Four<T>*>(token.input)[read];
      const uint2 scale = words(layer.in_scale);
      const uint2 centre = words(layer.centre ? layer.centre : layer.in_scale);
      const auto pair = [&](int i, uint32_t scales, uint32_t centres) {
        centres &= layer.centre ? ~0U : 0;
        const auto rest = [&](int at, float middle) {
          return static_cast<float>(x.values[at]) - token.share * middle;
        };
        return round_pair(low_half(scales) * rest(i, low_half(centres)),
                          high_half(scales) * rest(i + 1, high_half(centres))) &
               (four == read ? ~0U : 0);
      };
      lines[k] = pair(0, scale.x, centre.x);
      lines[k + 2] = pair(2, scale.y, centre.y);
    }
    // Moved before the loop, these loads would be awaited before the input is asked for.
    const BFloat16Bits* factor = entries + first * unknown_zero();
    float sums[2][4] = {};
    mma_bfloat16(lines, pair_at(factor), pair_at(factor + 2), sums[0]);
    mma_bfloat16(lines, pair_at(factor + 2 * kLineLength), pair_at(factor + 2 * kLineLength + 2),
                 sums[1]);
#pragma unroll
    for (int c = 0; c < 4; c += 2) {
      shared_at<uint2>(plan.buffers_offset +
                       line_offset(first + 4 * c + lane_group()))[lane_in_group()] = {
          round_pair(sums[0][c], sums[0][c + 1]), round_pair(sums[1][c], sums[1][c + 1])};
    }
  }
}

/// Mixes lines that lie `stride` apart, in place: a warp reads a whole set of them before it
/// writes. The factor's tiles reach past its edges, where they meet zeros or give results that are
/// dropped.
__device__ inline void mix_lines(const EndPlan& plan, const BFloat16Bits* factor, int size,
                                 int stride) {
  constexpr int kMaxTiles = kMaxMmaFactor / kLineLength;
  const auto load_tile = [&](int first_row, int k, uint32_t (&tile)[4]) {
#pragma unroll
    for (int i = 0; i < 4; ++i) {
      const int row = min(first_row + i % 2 * 8 + lane_group(), size - 1);
      tile[i] = pair_at(factor + row * size + 2 * lane_in_group() + k * kLineLength + i / 2 * 8);
    }
  };
  uint32_t corner[4];
  load_tile(0, 0, corner);
#pragma unroll 1
  for (int set = warp_index(); set * size * kLineLength < plan.slab_width; set += warp_count()) {
    const Cell place = locate(set, stride);
    const auto line = [&](int i) {
      return plan.buffers_offset + line_offset((place.row * size + i) * stride + place.column);
    };
    uint32_t lines[kMaxTiles][4];
#pragma unroll
    for (int k = 0; k < kMaxTiles; ++k) {
      if (k > 0 && k * kLineLength >= size) break;
      const int i = k * kLineLength + lane_index() % kLineLength;
      const int half = line(i) + lane_index() / kLineLength * kVectorBytes;
      load_transposed(i < size ? half : offsetof(TokenScratch, zeros), lines[k]);
    }
    __syncwarp();
#pragma unroll
    for (int m = 0; m < kMaxTiles; ++m) {
      if (m > 0 && m * kLineLength >= size) break;
      float sums[2][4] = {};
#pragma unroll
      for (int k = 0; k < kMaxTiles; ++k) {
        if (k > 0 && k * kLineLength >= size) break;
        uint32_t tile[4] = {corner[0], corner[1], corner[2], corner[3]};
        if (m + k > 0) load_tile(m * kLineLength, k, tile);
        mma_bfloat16(tile, lines[k][0], lines[k][1], sums[0]);
        mma_bfloat16(tile, lines[k][2], lines[k][3], sums[1]);
      }
#pragma unroll
      for (int c = 0; c < 4; c += 2) {
        const int i = m * kLineLength + 4 * c + lane_group();
        if (i >= size) continue;
        uint32_t* pairs = shared_at<uint32_t>(line(i)) + lane_in_group();
        pairs[0] = round_pair(sums[0][c], sums[0][c + 1]);
        pairs[kGroupLanes] = round_pair(sums[1][c], sums[1][c + 1]);
      }
    }
  }
}

/// Starts a copy of the factors. It may lack the end of the last, which load_lines() reads itself.
__device__ inline void copy_factors(const Rotation& rotation, const EndPlan& plan) {
  for_each_in_block(plan.factor_entries / 8, [&](int i) {
    __pipeline_memcpy_async(shared_at<uint4>(sizeof(TokenScratch)) + i,
                            reinterpret_cast<const uint4*>(rotation.factors) + i, kVectorBytes);
  });
  __pipeline_commit();
}

/// The block applies the other factors to what load_lines() left, with no need of a barrier.
__device__ inline void rotate_lines(const Rotation& rotation, const EndPlan& plan) {
  __pipeline_wait_prior(0);
  __syncthreads();
  const BFloat16Bits* factor = shared_at<BFloat16Bits>(sizeof(TokenScratch)) + plan.factor_entries -
                               kLineLength * kLineLength;
  for (int k = rotation.factor_count - 2, stride = 1; k >= 0; --k) {
    const int size = rotation.factor_sizes[k];
    factor -= size * size;
    mix_lines(plan, factor, size, stride);
    stride *= size;
    __syncthreads();
  }
}

__device__ inline Eight read_lines(const EndPlan& plan, int i) {
  const uint4 pairs = shared_at<uint4>(plan.buffers_offset + line_offset(i >> 1))[i & 1];
  return {low_half(pairs.x), high_half(pairs.x), low_half(pairs.y), high_half(pairs.y),
          low_half(pairs.z), high_half(pairs.z), low_half(pairs.w), high_half(pairs.w)};
}

}  // namespace quip::kernels::cuda
