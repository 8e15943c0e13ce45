// How a thread of either product reads and decodes the codes.
#pragma once

#include "kernels/cuda/common.cuh"

namespace quip::kernels::cuda {

/// A 16-byte load from a plane holds four rows: a quad.
inline constexpr int kQuadRows = 4;
inline constexpr int kTileQuads = kTileRows / kQuadRows;

template <typename Decoder>
inline constexpr int kTileVectors = Decoder::kBits * kTileQuads;

/// A decoder's lookup, by prmt. That instruction takes four neighbouring nibbles, so `half` here
/// picks a word's first or last four, and each eight columns come as 0, 4, 1, 5, 2, 6, 3, 7.
/// Entries are below 128, so a nibble from 8 on gives zero, and each half-table answers its own.
struct PermuteLookup {
  __device__ __forceinline__ uint32_t operator()(const Table& table, uint32_t word,
                                                 int half) const {
    // Only one word can be part of the instruction. The other must not look like a constant, or the
    // compiler fills its register again for each use.
    const auto in = [&](uint64_t eight, uint32_t selectors) {
      return permute_bytes(static_cast<uint32_t>(eight) + unknown_zero(),
                           static_cast<uint32_t>(eight >> 32), selectors);
    };
    // The integer pipe bounds decoding. Unlike a shift and an OR, these run on the multipliers.
    const auto selectors = [&](uint32_t all) { return half == 0 ? all : __dp2a_lo(all, 256U, 0U); };
    return in(table.low, selectors(word)) + in(table.high, selectors(word ^ 0x88888888));
  }
};

/// Loads the planes that come before `tile`, which points to a quad's first plane of it. For the
/// tile that opens a row of `row_vectors` 16-byte vectors, they are the row's last.
template <typename Decoder>
__device__ __forceinline__ void load_history(const uint4* tile, bool opens_row, int row_vectors,
                                             uint4* planes) {
#pragma unroll
  for (int plane = 0; plane < Decoder::kHistory; ++plane) {
    planes[plane] =
        __ldg(tile + (opens_row ? row_vectors : 0) + (plane - Decoder::kHistory) * kTileQuads);
  }
}

/// The row's last planes become its first tile's history by moving up a nibble.
template <typename Decoder>
__device__ __forceinline__ void open_row(uint4* planes) {
#pragma unroll
  for (uint4* words = planes; words < planes + Decoder::kHistory; ++words) {
    *words = {words->x << 4, words->y << 4, words->z << 4, words->w << 4};
  }
}

/// The levels of one step of a quad's row. `planes` points to the tile's first, which follows those
/// of its history.
template <typename Decoder>
__device__ __forceinline__ uint32_t quad_levels(const uint4* planes, int row, int step) {
  const auto word = [&](int plane) {
    const uint4& words = planes[plane];
    return row == 0 ? words.x : row == 1 ? words.y : row == 2 ? words.z : words.w;
  };
  return Decoder::levels(word, PermuteLookup{}, step);
}

}  // namespace quip::kernels::cuda
