// The product of a block's rows with one token, on the tensor cores. They leave the other pipes to
// the decoding, which bounds the speed, and they add up the lanes' sums.
//
// The warps take turns along the block's codes. In one turn, within one row of tiles:
//
//   lane t of group g   decodes rows 2g and 2g + 1 over run t of four runs of tiles
//   one mma             takes two steps of each run, and has the token in all eight columns
#pragma once

#include "kernels/cuda/mma.cuh"
#include "kernels/cuda/words.cuh"

namespace quip::kernels::cuda {

/// The contiguous codes of whole rows.
struct Stretch {
  const uint8_t* codes;
  int bytes;
  int tiles_down;
  int tiles_across;

  __device__ Stretch(const Layer& layer, const Range& rows_of_tiles)
      : tiles_down(rows_of_tiles.size()),
        tiles_across((static_cast<int>(layer.input.width) + kTileColumns - 1) / kTileColumns) {
    const int row_bytes = tiles_across * layer.coding.bits * kPlaneBytes;
    codes = layer.codes + int64_t{rows_of_tiles.first} * row_bytes;
    bytes = tiles_down * row_bytes;
  }

  /// A warp asks L2 for some of the bytes.
  __device__ void prefetch(int first, int count) const {
    if (first < bytes) prefetch_by_warp(codes + first, min(count, bytes - first));
  }
};

template <typename Decoder>
class Matvec {
 public:
  /// Loads the first turn's codes, which arrive while the caller makes the activations.
  __device__ explicit Matvec(const Stretch& stretch)
      : stretch_(stretch), padded_tiles_((stretch.tiles_across + kTurnTiles - 1) & -kTurnTiles) {
    place_ = locate(warp_index() * kTurnTiles + lane_in_group() * kRunTiles, padded_tiles_);
    load();
  }

  /// The sums are integers, so the order of the atomic additions does not show in them.
  __device__ void add_to(int32_t* sums, int activations_offset, int bytes_ahead) {
    const int round_bytes = warp_count() * kTurnTiles * kTileBytes;
    const Cell advance = locate(warp_count() * kTurnTiles, padded_tiles_);
    sums += 2 * lane_group() + lane_in_group();
#pragma unroll 1
    for (; place_.row < stretch_.tiles_down; bytes_ahead += round_bytes) {
      if (warp_index() == 0) stretch_.prefetch(bytes_ahead, round_bytes);
      if (place_.column == 0) open_row<Decoder>(planes_);
      int32_t dots[4] = {};
      multiply(shared_at<uint4>(activations_offset + spaced(place_.column * kTileColumns)), dots);
      int32_t* sum = sums + place_.row * kTileRows;
      place_ = {place_.row + advance.row, place_.column + advance.column};
      if (place_.column >= padded_tiles_) place_ = {place_.row + 1, place_.column - padded_tiles_};
      load();
      if (lane_in_group() < 2) atomicAdd(sum, lane_in_group() == 0 ? dots[0] : dots[2]);
    }
  }

 private:
  /// About eight planes, so that reading their history adds little.
  static constexpr int kRunTiles = Decoder::kBits == 2 ? 4 : Decoder::kBits <= 4 ? 2 : 1;
  static constexpr int kTurnTiles = kGroupLanes * kRunTiles;
  static constexpr int kTileBytes = Decoder::kBits * kPlaneBytes;
  static_assert(kTurnColumns % (kTurnTiles * kTileColumns) == 0);

  __device__ void load() {
    // Tiles past the row's end keep older codes, and meet zeros.
    const int tiles = stretch_.tiles_across - place_.column;
    if (tiles <= 0 || place_.row >= stretch_.tiles_down) return;
    const unsigned tile = place_.row * stretch_.tiles_across + place_.column;
    const auto* first = reinterpret_cast<const uint2*>(
        stretch_.codes + (tile * kTileBytes + lane_group() * unsigned{sizeof(uint2)}));
    load_history<Decoder>(first, place_.column == 0,
                          stretch_.tiles_across * Decoder::kBits * kPlaneVectors<uint2>, planes_);
#pragma unroll
    for (int plane = 0; plane < kRunTiles * Decoder::kBits; ++plane) {
      if (plane / Decoder::kBits >= tiles) continue;
      planes_[Decoder::kHistory + plane] = __ldg(first + plane * kPlaneVectors<uint2>);
    }
  }

  __device__ void multiply(const uint4* activations, int32_t (&dots)[4]) const {
#pragma unroll
    for (int half = 0; half < 2 * kRunTiles; ++half) {
      const uint2* planes = planes_ + Decoder::kHistory + half / 2 * Decoder::kBits;
      const auto two_steps = [&](int step, uint32_t first, uint32_t second) {
#pragma unroll
        for (int term = 0; term < kLevelTerms<Decoder>; ++term) {
          const auto of = [&](int row, int at) {
            return level_term<Decoder>(planes, row, at, term);
          };
          mma({of(0, step), of(1, step), of(0, step + 1), of(1, step + 1)}, {first, second}, dots);
        }
      };
      const uint4 words = activations[half];
      two_steps(half % 2 * 4, words.x, words.y);
      two_steps(half % 2 * 4 + 2, words.z, words.w);
    }
  }

  Stretch stretch_;
  int padded_tiles_;  // across, in whole turns
  Cell place_{};      // of the first tile in `planes_`
  uint2 planes_[Decoder::kHistory + kRunTiles * Decoder::kBits] = {};
};

}  // namespace quip::kernels::cuda
