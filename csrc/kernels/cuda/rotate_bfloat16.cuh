// The input's rotation on the tensor cores. Sums are float32, and each factor's operand and result
// are rounded to bfloat16. docs/cuda.md bounds the error that this adds.
//
// Every block of the fused kernel does all of this before it can multiply, so each instruction here
// counts. A warp mixes a patch of 16 lines by the last two factors in registers, and only the other
// factors go through shared memory.
#pragma once

#include "kernels/cuda/features.cuh"
#include "kernels/cuda/int8.cuh"
#include "kernels/cuda/mma.cuh"

namespace quip::kernels::cuda {

/// A lane's part of 16 x 16 entries of a factor, in the order of mma's operand A.
struct FactorTile {
  uint32_t entries[8];

  FactorTile() = default;
  /// Tile `index` of all the factors, counted from the last factor's. It has zeros past the edges.
  __device__ FactorTile(const Rotation& rotation, const EndPlan& plan, int index) {
    const BFloat16Bits* factor = rotation.factors + plan.factor_entries - kPatchElements;
    // In the last factor a lane takes four neighbouring columns, as it does of a line. Its rows are
    // shuffled so that the lane also ends with four neighbours.
    Cell first = {lane_group() / 2 * 4 + lane_group() % 2, 4 * lane_in_group()};
    int size = kLineLength;
    int apart = 2;
    if (index-- > 0) {
      int across = 0;
#pragma unroll 1
      for (int k = rotation.factor_count - 2; index >= across * across; --k) {
        index -= across * across;
        size = rotation.factor_sizes[k];
        across = factor_tiles_across(size);
        factor -= size * size;
      }
      const Cell tile = locate(index, across);
      first = {kLineLength * tile.row + lane_group(),
               kLineLength * tile.column + 2 * lane_in_group()};
      apart = 8;
    }
#pragma unroll
    for (int i = 0; i < 8; ++i) {
      const int row = first.row + i / 2 % 2 * apart;
      const int column = first.column + i / 4 * apart + i % 2;
      entries[i] = row < size && column < size ? __ldg(factor + (row * size + column)) : 0;
    }
  }

  __device__ void store(int index) const {
    const auto pair = [&](int i) { return permute_bytes(entries[i], entries[i + 1], 0x5410); };
    *stored(index) = {pair(0), pair(2), pair(4), pair(6)};
  }

  __device__ static uint4* stored(int index) {
    return shared_at<uint4>(sizeof(TokenScratch)) + index * kWarpSize + lane_index();
  }
};

/// Four elements that one or two instructions load.
template <typename T>
struct alignas(sizeof(T) == 2 ? 8 : kVectorBytes) Four {
  T values[4];

  __device__ float operator[](int i) const { return static_cast<float>(values[i]); }
};
template <>
struct Four<__nv_bfloat16> {
  uint2 pairs;

  __device__ float operator[](int i) const {
    return (i % 2 == 0 ? low_half : high_half)(i < 2 ? pairs.x : pairs.y);
  }
};

/// A lane's part of a patch: four neighbouring features of one line, and of the eighth after it.
struct Patch {
  float inputs[8];   // times in_scale
  float centres[8];  // likewise; any finite values, if the layer has no centre

  __device__ void load(const Tokens& token, const Layer& layer, int index) {
    // Padding reads the last features and scales them by zero, so that no branch parts the loads.
    const unsigned last = static_cast<unsigned>(layer.input.features) / 4 - 1;
    const unsigned first = 2 * index * kWarpSize + lane_index();
    const unsigned places[] = {min(first, last), min(first + kWarpSize, last)};
    const auto four = [&](const BFloat16Bits* array, int k) {
      return Four<__nv_bfloat16>{__ldg(reinterpret_cast<const uint2*>(array) + places[k])};
    };
    const BFloat16Bits* centre_array = layer.centre ? layer.centre : layer.in_scale;
    Four<__nv_bfloat16> scale[] = {four(layer.in_scale, 0), four(layer.in_scale, 1)};
    const Four<__nv_bfloat16> centre[] = {four(centre_array, 0), four(centre_array, 1)};
    with_arrays(token, [&]<typename T>(const T* input, T* /*output*/) {
      const auto* fours = reinterpret_cast<const Four<T>*>(input);
      const Four<T> both[] = {fours[places[0]], fours[places[1]]};
#pragma unroll
      for (int i = 0; i < 8; ++i) inputs[i] = both[i / 4][i % 4];
    });
    if (first > last) scale[0] = {};
    if (first + kWarpSize > last) scale[1] = {};
#pragma unroll
    for (int i = 0; i < 8; ++i) {
      inputs[i] *= scale[i / 4][i % 4];
      centres[i] = centre[i / 4][i % 4] * scale[i / 4][i % 4];
    }
  }
};

/// The two columns of a product that a lane holds, for its upper row (x) and its lower one (y).
__device__ __forceinline__ uint2 round_rows(const float (&sums)[4]) {
  return {round_pair(sums[0], sums[1]), round_pair(sums[2], sums[3])};
}

/// Centres a patch, mixes it by two factors and stores it. Returns its largest magnitudes.
__device__ __forceinline__ uint32_t mix_patch(const Patch& patch, float share, const uint4& last,
                                              const uint4& before_last, int offset) {
  const auto rest = [&](int i) { return patch.inputs[i] - share * patch.centres[i]; };
  const auto times = [](const uint4& factor, uint32_t first, uint32_t second) {
    float sums[4] = {};
    mma_bfloat16(factor, first, second, sums);
    return round_rows(sums);
  };
  // A product's result has the layout of the next one's operand, transposed.
  const uint2 upper = times(last, round_pair(rest(0), rest(1)), round_pair(rest(2), rest(3)));
  const uint2 lower = times(last, round_pair(rest(4), rest(5)), round_pair(rest(6), rest(7)));
  const uint2 left = times(before_last, upper.x, lower.x);
  const uint2 right = times(before_last, upper.y, lower.y);
  uint2* fours = shared_at<uint2>(offset) + lane_index();
  fours[0] = {left.x, right.x};
  fours[kWarpSize] = {left.y, right.y};
  return larger_magnitudes(larger_magnitudes(left.x, left.y), larger_magnitudes(right.x, right.y));
}

/// Mixes lines that lie `stride` apart, in place: a warp reads a whole set of them before it
/// writes. Returns the largest magnitudes.
template <int kTiles>
__device__ __forceinline__ uint32_t mix_lines(const EndPlan& plan, int first_tile, int size,
                                              int stride) {
  const int pitch = plan.line_offset(stride);
  uint32_t peaks = 0;
#pragma unroll 1
  for (int set = warp_index(); set * size * kLineLength < plan.slab_width; set += warp_count()) {
    const Cell place = locate(set, stride);
    const int start =
        plan.buffers_offset + place.row * size * pitch + plan.line_offset(place.column);
    uint32_t lines[kTiles][4];
#pragma unroll
    for (int k = 0; k < kTiles; ++k) {
      // Past the last line, that one is read again, and meets the factor's zeros.
      const int line = min(k * kLineLength + lane_index() % kLineLength, size - 1);
      load_transposed(start + line * pitch + lane_index() / kLineLength * kVectorBytes, lines[k]);
    }
    __syncwarp();
#pragma unroll 1
    for (int m = 0; m < kTiles; ++m) {
      float sums[2][4] = {};
#pragma unroll
      for (int k = 0; k < kTiles; ++k) {
        const uint4 tile = *FactorTile::stored(first_tile + m * kTiles + k);
        mma_bfloat16(tile, lines[k][0], lines[k][1], sums[0]);
        mma_bfloat16(tile, lines[k][2], lines[k][3], sums[1]);
      }
      const uint2 left = round_rows(sums[0]);
      const uint2 right = round_rows(sums[1]);
      const auto store = [&](int line, uint32_t first, uint32_t second) {
        peaks = larger_magnitudes(peaks, larger_magnitudes(first, second));
        if (line >= size) return;
        uint32_t* pairs = shared_at<uint32_t>(start + line * pitch) + lane_in_group();
        pairs[0] = first;
        pairs[kGroupLanes] = second;
      };
      store(m * kLineLength + lane_group(), left.x, right.x);
      store(m * kLineLength + lane_group() + kLaneGroups, left.y, right.y);
    }
  }
  return peaks;
}

/// The block centres, scales and rotates a token, and finds its share and its peak.
__device__ __forceinline__ float rotate_in_bfloat16(const Tokens& token, const Layer& layer,
                                                    const EndPlan& plan, TokenScratch& scratch) {
  const Rotation& rotation = layer.input;
  // The first tile is stored late, so that it and the token are awaited together.
  const bool has_tile = warp_index() < plan.factor_tiles;
  FactorTile tile;
  if (has_tile) tile = {rotation, plan, warp_index()};
  Patch patch;
  float part = 0;
  int index = warp_index();
#pragma unroll 1
  for (; index * kPatchElements < plan.slab_width; index += warp_count()) {
    patch.load(token, layer, index);
#pragma unroll
    for (int i = 0; i < 8; ++i) part += patch.inputs[i] * patch.centres[i];
  }
  if (has_tile) tile.store(warp_index());
#pragma unroll 1
  for (int i = warp_index() + warp_count(); i < plan.factor_tiles; i += warp_count()) {
    FactorTile(rotation, plan, i).store(i);
  }
  const float sum = block_sum(part, scratch.share_parts);
  const float share = layer.centre_output ? sum : layer.centre ? 1 : 0;

  // Backwards, since the last patch is still in registers.
  const uint32_t one = lane_group() / 2 == lane_in_group() ? 0x3f80U << lane_group() % 2 * 16 : 0;
  const uint4 last = *FactorTile::stored(0);
  const uint4 before_last =
      plan.patch_factors == 2 ? *FactorTile::stored(1) : uint4{one, 0, 0, one};
  uint32_t peaks = 0;
#pragma unroll 1
  for (index -= warp_count(); index >= 0;) {
    const int offset = plan.buffers_offset + plan.line_offset(index * kLineLength);
    peaks = larger_magnitudes(peaks, mix_patch(patch, share, last, before_last, offset));
    index -= warp_count();
    if (index >= 0) patch.load(token, layer, index);
  }

  int first_tile = plan.patch_factors;
  int stride = plan.patch_factors == 2 ? kLineLength : 1;
#pragma unroll 1
  for (int k = rotation.factor_count - 1 - plan.patch_factors; k >= 0; --k) {
    __syncthreads();
    const int size = rotation.factor_sizes[k];
    const int across = factor_tiles_across(size);
    peaks = across == 1   ? mix_lines<1>(plan, first_tile, size, stride)
            : across == 2 ? mix_lines<2>(plan, first_tile, size, stride)
            : across == 3 ? mix_lines<3>(plan, first_tile, size, stride)
                          : mix_lines<4>(plan, first_tile, size, stride);
    first_tile += across * across;
    stride *= size;
  }
  atomicMax(&scratch.summary.peak, larger_magnitudes(peaks, peaks << 16) & 0x7fff0000U);
  return share;
}

__device__ inline Eight read_lines(const EndPlan& plan, int i) {
  const uint4 pairs = shared_at<uint4>(plan.buffers_offset + plan.line_offset(i >> 1))[i & 1];
  return {low_half(pairs.x), high_half(pairs.x), low_half(pairs.y), high_half(pairs.y),
          low_half(pairs.z), high_half(pairs.z), low_half(pairs.w), high_half(pairs.w)};
}

}  // namespace quip::kernels::cuda
