// How a thread of either product reads and decodes the codes. One load from a plane, a Vector,
// holds the words of two neighbouring rows, or of four: a quad.
#pragma once

#include "kernels/cuda/common.cuh"

namespace quip::kernels::cuda {

inline constexpr int kQuadRows = 4;
inline constexpr int kTileQuads = kTileRows / kQuadRows;

template <typename Vector>
inline constexpr int kPlaneVectors = kPlaneBytes / sizeof(Vector);

/// A decoder's lookup, by prmt. That instruction takes four neighbouring nibbles, so `half` here
/// picks a word's first or last four, and each eight columns come as 0, 4, 1, 5, 2, 6, 3, 7.
/// Entries are below 128, so a nibble from 8 on gives zero. Thus the table's lower half answers the
/// small nibbles, and its upper half, backwards, answers the complements of the others.
struct PermuteLookup {
  bool upper;

  __device__ __forceinline__ uint32_t operator()(const Table& table, uint32_t word,
                                                 int half) const {
    const auto four = [&](int first, int step) {
      uint32_t entries = 0;
      for (int i = 0; i < 4; ++i) entries |= entry_of(table, first + i * step) << (8 * i);
      return entries;
    };
    // Only one word can be part of the instruction. The other must not look like a constant, or the
    // compiler fills its register again for each use.
    const auto in = [&](int first, int step, uint32_t selectors) {
      return permute_bytes(four(first, step) + unknown_zero(), four(first + 4 * step, step),
                           selectors);
    };
    // The integer pipe bounds decoding. Unlike a shift and a NOT, these run on the multipliers.
    const auto selectors = [&](uint32_t all) { return half == 0 ? all : __dp2a_lo(all, 256U, 0U); };
    return upper ? in(15, -1, selectors(word * (unknown_zero() - 1) - 1))
                 : in(0, 1, selectors(word));
  }
};

/// Loads the planes that come before `tile`, which points into a tile's first plane. For the tile
/// that opens a row of `row_vectors`, they are the row's last.
template <typename Decoder, typename Vector>
__device__ __forceinline__ void load_history(const Vector* tile, bool opens_row, int row_vectors,
                                             Vector* planes) {
  tile += opens_row ? row_vectors : 0;
#pragma unroll
  for (int plane = 0; plane < Decoder::kHistory; ++plane) {
    planes[plane] = __ldg(tile + (plane - Decoder::kHistory) * kPlaneVectors<Vector>);
  }
}

/// The row's last planes become its first tile's history by moving up a nibble.
template <typename Decoder, typename Vector>
__device__ __forceinline__ void open_row(Vector* planes) {
  auto* words = reinterpret_cast<uint32_t*>(planes);
#pragma unroll
  for (int i = 0; i < Decoder::kHistory * int{sizeof(Vector) / 4}; ++i) words[i] <<= 4;
}

/// Levels are the sum of so many terms: one for each half of the tables.
template <typename Decoder>
inline constexpr int kLevelTerms = Decoder::kLooksUp ? 2 : 1;

/// One term of the levels of a row's step. `planes` points to the tile's first, which follows those
/// of its history.
template <typename Decoder, typename Vector>
__device__ __forceinline__ uint32_t level_term(const Vector* planes, int row, int step, int term) {
  const auto word = [&](int plane) {
    return reinterpret_cast<const uint32_t*>(planes + plane)[row];
  };
  return Decoder::levels(word, PermuteLookup{.upper = term == 1}, step);
}

template <typename Decoder, typename Vector>
__device__ __forceinline__ uint32_t levels_of(const Vector* planes, int row, int step) {
  const auto term = [&](int index) { return level_term<Decoder>(planes, row, step, index); };
  return kLevelTerms<Decoder> == 2 ? term(0) + term(1) : term(0);
}

}  // namespace quip::kernels::cuda
