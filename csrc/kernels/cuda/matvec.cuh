// The product of a block's rows with one token, by dp4a.
#pragma once

#include "kernels/cuda/quads.cuh"

namespace quip::kernels::cuda {

/// A lane takes one quad over a run of tiles, so four lanes read whole planes, and a warp eight
/// runs.
inline constexpr int kWarpRuns = kWarpSize / kTileQuads;
/// With its history, a run is at most 32 registers.
__device__ constexpr int run_tiles(int bits) { return bits == 2 ? 2 : 1; }

/// A warp's part of its block's codes. It is contiguous, and the warp asks L2 for it ahead of use.
struct Stretch {
  const uint8_t* codes;  // the block's
  int block_tiles;
  int tiles_across;
  int runs_across;
  Range runs;  // of which this lane has every eighth

  __device__ Stretch(const Layer& layer, const Range& rows_of_tiles) {
    const int bits = layer.coding.bits;
    tiles_across = (static_cast<int>(layer.input.width) + kTileColumns - 1) / kTileColumns;
    runs_across = (tiles_across + run_tiles(bits) - 1) >> (run_tiles(bits) - 1);
    block_tiles = rows_of_tiles.size() * tiles_across;
    codes = layer.codes + int64_t{rows_of_tiles.first} * (tiles_across * bits * kPlaneBytes);
    const int all = rows_of_tiles.size() * runs_across;
    const Range turns = share_of((all + kWarpRuns - 1) / kWarpRuns, warp_index(), warp_count());
    runs = {turns.first * kWarpRuns + lane_index() / kTileQuads, min(turns.last * kWarpRuns, all)};
  }

  /// Asks for `count` runs, from `ahead` after the warp's next.
  __device__ void prefetch(int ahead, int count, int bits) const {
    const int first = (runs.first & -kWarpRuns) + ahead;
    const int tile = first * run_tiles(bits);
    const int tiles = min(min(count, runs.last - first) * run_tiles(bits), block_tiles - tile);
    if (tiles > 0) prefetch_by_warp(codes + tile * bits * kPlaneBytes, tiles * bits * kPlaneBytes);
  }
};

template <typename Decoder>
class Matvec {
 public:
  /// Loads the first run, which arrives while the caller makes the activations.
  __device__ explicit Matvec(const Stretch& stretch) : stretch_(stretch) { load(); }

  /// The sums are integers, so the order of the atomic additions does not show in them.
  __device__ void add_to(int32_t* sums, const int8_t* activations, int runs_ahead) {
    int dots[kQuadRows] = {};
#pragma unroll 1
    while (stretch_.runs.size() > 0) {
      stretch_.prefetch(runs_ahead, kWarpRuns, Decoder::kBits);
      const auto [row_tile, run] = place_;
      if (run == 0) open_row<Decoder>(planes_);
      multiply(reinterpret_cast<const uint4*>(activations + run * kRunTiles * kTileColumns), dots);
      stretch_.runs.first += kWarpRuns;
      load();
      if (stretch_.runs.size() > 0 && place_.row == row_tile) continue;
      // Each run starts at another of the quad's rows, so that few lanes add to one sum at once.
#pragma unroll
      for (int turn = 0; turn < kQuadRows; ++turn) {
        const int row = (turn + run) & (kQuadRows - 1);
        const int dot = row < 2 ? (row == 0 ? dots[0] : dots[1]) : (row == 2 ? dots[2] : dots[3]);
        atomicAdd(&sums[row_tile * kTileRows + lane_index() % kTileQuads * kQuadRows + row], dot);
      }
      dots[0] = dots[1] = dots[2] = dots[3] = 0;
    }
  }

 private:
  static constexpr int kRunTiles = run_tiles(Decoder::kBits);

  __device__ void load() {
    if (stretch_.runs.size() <= 0) return;
    place_ = locate(stretch_.runs.first, stretch_.runs_across);
    const int row_vectors = stretch_.tiles_across * kTileVectors<Decoder>;
    const int tile = place_.column * kRunTiles;
    const uint4* first =
        reinterpret_cast<const uint4*>(stretch_.codes) +
        (place_.row * row_vectors + tile * kTileVectors<Decoder> + lane_index() % kTileQuads);
    load_history<Decoder>(first, tile == 0, row_vectors, planes_);
#pragma unroll
    for (int plane = 0; plane < kRunTiles * Decoder::kBits; ++plane) {
      // A tile past the row's end keeps older codes, and meets zeros.
      if (plane >= Decoder::kBits && tile + 1 == stretch_.tiles_across) break;
      planes_[Decoder::kHistory + plane] = __ldg(first + plane * kTileQuads);
    }
  }

  /// Row by row, for half a tile at a time, which keeps few levels in registers.
  __device__ void multiply(const uint4* activations, int (&dots)[kQuadRows]) const {
#pragma unroll
    for (int half = 0; half < 2 * kRunTiles; ++half) {
      const uint4* planes = planes_ + Decoder::kHistory + half / 2 * Decoder::kBits;
      const uint4 four = activations[half];
      const uint32_t words[] = {four.x, four.y, four.z, four.w};
#pragma unroll
      for (int i = 0; i < 4 * kQuadRows; ++i) {
        const uint32_t levels = quad_levels<Decoder>(planes, i / 4, half % 2 * 4 + i % 4);
        dots[i / 4] = dot_bytes(levels, words[i % 4], dots[i / 4]);
      }
    }
  }

  Stretch stretch_;
  Cell place_{};  // of the run in `planes_`: its row of tiles, and its number in that row
  uint4 planes_[Decoder::kHistory + kRunTiles * Decoder::kBits] = {};
};

}  // namespace quip::kernels::cuda
