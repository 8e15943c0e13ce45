// The product of many tokens, on the int8 tensor cores.
//
// A sum does not care in which order it meets the columns, and any row of mma can stand for any row
// of the layer. So each lane decodes whole tiles, just as they are stored, and no
// level ever moves between lanes or through shared memory. In one chunk of a warp's 32 rows:
//
//   lane t of group g   decodes rows 4g to 4g + 3 of tile t
//   one mma             takes two of each lane's rows, and two steps of each of the four tiles
//
// A chunk's activations are stored in that order: step by step, with a word of each tile.
#pragma once

#include "kernels/cuda/mma.cuh"
#include "kernels/cuda/output.cuh"

namespace quip::kernels::cuda {

static_assert(kChunkTiles == kGroupLanes && kQuadRows * kLaneGroups == kWarpSize);

/// One mma has a token for each group of lanes: an octet.
inline constexpr int kPassOctets = kPassTokens / kLaneGroups;
/// A lane's sums, as [pair of the quad's rows][octet][mma's c].
template <int kRows>
using Sums = int32_t[2][block_tokens(kRows) / kLaneGroups][4];

/// A quad's levels in half a tile, as mma's a for [two steps][pair of the quad's rows].
using HalfLevels = uint32_t[2][2][4];

/// Where one of a token's eight vectors lies in a chunk in shared memory. This is wgmma's swizzle
/// of 128 bytes, which puts a vector of eight tokens in different banks.
__device__ inline int chunk_offset(int token, int vector) {
  return token * kChunkColumns + (vector ^ (token & 7)) * kVectorBytes;
}

/// A block's rows, tokens and columns.
struct Extent {
  int first_row;
  int64_t first_token;
  int tokens;
  int slab;
  int first_tile;
  int tiles;

  __device__ Extent(const CallOf<1>& call, const Share& share, int rows)
      : first_row(share.row_block * rows),
        first_token(int64_t{share.token_block} * block_tokens(rows)),
        tokens(static_cast<int>(min(call.tokens.count - first_token, int64_t{block_tokens(rows)}))),
        slab(share.slab),
        first_tile(slab * call.plan.product.slab_chunks * kChunkTiles),
        tiles(min(call.plan.product.slab_chunks * kChunkTiles,
                  static_cast<int>(column_tiles(call.layers[0].input.width)) - first_tile)) {}
};

/// Holds a lane's codes in registers, a chunk at a time. Past the matrix's edges it loads nothing,
/// and any levels will do there: such columns meet zeros, and such rows are dropped.
template <typename Decoder>
class CodeReader {
 public:
  /// Asks L2 for the first chunks, which is safe while the launch before still runs.
  __device__ CodeReader(const CallOf<1>& call, const Extent& extent) {
    const int quad = extent.first_row / kQuadRows + thread_index() / kGroupLanes;
    const int tile = extent.first_tile + lane_in_group();
    opens_row_ = tile == 0;
    row_vectors_ = static_cast<int>(column_tiles(call.layers[0].input.width)) * kTileVectors;
    tile_ = reinterpret_cast<const uint4*>(call.layers[0].codes) +
            (int64_t{quad / kTileQuads} * row_vectors_ + tile * kTileVectors + quad % kTileQuads);
    tiles_left_ = quad * kQuadRows < call.plan.padded_rows ? extent.tiles - lane_in_group() : 0;
#pragma unroll
    for (int ahead = 0; ahead <= kChunksAhead; ++ahead) prefetch(ahead);
  }

  __device__ void load_first() {
    if (tiles_left_ <= 0) return;
    load_history<Decoder>(tile_, opens_row_, row_vectors_, planes_);
    load_planes(0);
    if (opens_row_) open_row<Decoder>(planes_);
  }

  /// After the first chunk, a tile's history simply lies before it.
  __device__ void load_next() {
    tile_ += kChunkTiles * kTileVectors;
    tiles_left_ -= kChunkTiles;
    if (tiles_left_ > 0) load_planes(-Decoder::kHistory);
    prefetch(kChunksAhead);
  }

  __device__ void decode(int half, HalfLevels& levels) const {
#pragma unroll
    for (int i = 0; i < 4 * kQuadRows; ++i) {
      const int step = i / kQuadRows;
      const int row = i % kQuadRows;
      levels[step / 2][row / 2][step % 2 * 2 + row % 2] =
          levels_of<Decoder>(planes_ + Decoder::kHistory, row, 4 * half + step);
    }
  }

 private:
  static constexpr int kTileVectors = Decoder::kBits * kTileQuads;
  /// One chunk in registers hides L2's latency. Asking L2 for so many more hides memory's.
  static constexpr int kChunksAhead = 3;

  __device__ void load_planes(int first) {
#pragma unroll
    for (int plane = first; plane < Decoder::kBits; ++plane) {
      planes_[Decoder::kHistory + plane] = __ldg(tile_ + plane * kTileQuads);
    }
  }

  /// The four lanes that share a tile take its planes in turn.
  __device__ void prefetch(int chunks_ahead) const {
#pragma unroll
    for (int first = 0; first < Decoder::kBits; first += kTileQuads) {
      const int plane = first + lane_group() % kTileQuads;
      if (tiles_left_ > chunks_ahead * kChunkTiles && plane < Decoder::kBits) {
        prefetch_to_l2(tile_ + chunks_ahead * kChunkTiles * kTileVectors + plane * kTileQuads);
      }
    }
  }

  const uint4* tile_;
  int row_vectors_;
  bool opens_row_;
  int tiles_left_;  // in the slab, from this lane's on
  uint4 planes_[Decoder::kHistory + Decoder::kBits] = {};
};

/// Carries a thread's part of each chunk of activations to shared memory by way of registers, which
/// needs no instruction that Turing lacks. Missing tokens are zeros.
template <int kRows>
class ActivationCarrier {
 public:
  /// Loads the first chunk.
  __device__ ActivationCarrier(const CallOf<1>& call, const Extent& extent)
      : pitch_(call.plan.padded_columns),
        tokens_(extent.tokens),
        source_(call.activations_of(extent.first_token + token()) +
                extent.first_tile * kTileColumns + vector() * kVectorBytes) {
    load_next();
  }

  __device__ void load_next() {
#pragma unroll
    for (int k = 0; k < kLoads; ++k) {
      if (token() + k * kTokenStep >= tokens_) continue;
      vectors_[k] = __ldg(reinterpret_cast<const uint4*>(source_ + k * kTokenStep * pitch_));
    }
    source_ += kChunkColumns;
  }

  __device__ void store(int buffer) const {
#pragma unroll
    for (int k = 0; k < kLoads; ++k) {
      *shared_at<uint4>(buffer + chunk_offset(token(), vector()) + k * kTokenStep * kChunkColumns) =
          vectors_[k];
    }
    show_stores_to_wgmma();
  }

 private:
  static constexpr int kChunkVectors = kChunkColumns / kVectorBytes;
  static constexpr int kTokenStep = kRows / kChunkVectors;
  static constexpr int kLoads = block_tokens(kRows) / kTokenStep;

  __device__ static int token() { return thread_index() / kChunkVectors; }
  __device__ static int vector() { return thread_index() % kChunkVectors; }

  int pitch_;
  int tokens_;
  const int8_t* source_;
  uint4 vectors_[kLoads] = {};
};

/// Adds the products of half a chunk with the first `tokens` of those at `buffer`. By wgmma they
/// run on after the call.
template <int kRows>
__device__ __forceinline__ void multiply_half(const HalfLevels& levels, int buffer, int half,
                                              int tokens, Sums<kRows>& sums) {
  if (has_wgmma()) {
    open_wgmmas();
#pragma unroll
    for (int i = 0; i < 4; ++i) {
      wgmma(levels[i / 2][i % 2], buffer + (4 * half + i / 2 * 2) * kVectorBytes, sums[i % 2]);
    }
    return close_wgmmas();
  }
  buffer += chunk_offset(lane_index() % kLaneGroups, 4 * half + lane_index() / kLaneGroups);
#pragma unroll
  for (int octet = 0; octet < block_tokens(kRows) / kLaneGroups; ++octet) {
    if (octet % kPassOctets == 0 && octet * kLaneGroups >= tokens) break;
    uint32_t steps[4];
    load_matrices(buffer + octet * kLaneGroups * kChunkColumns, steps);
#pragma unroll
    for (int i = 0; i < 4; ++i) {
      mma(levels[i / 2][i % 2], {steps[i / 2 * 2], steps[i / 2 * 2 + 1]}, sums[i % 2][octet]);
    }
  }
}

/// The main loop. While half a chunk is multiplied, the next half is decoded, and the next chunk's
/// loads are in flight. No product runs on into the next turn: there the compiler would no longer
/// keep its operands' registers for it.
template <typename Decoder, int kRows>
__device__ __forceinline__ void multiply_chunks(const CallOf<1>& call, const Extent& extent,
                                                Sums<kRows>& sums) {
  constexpr int kBufferBytes = block_tokens(kRows) * kChunkColumns;
  CodeReader<Decoder> codes(call, extent);
  follow_previous_launch();
  ActivationCarrier<kRows> carrier(call, extent);
  codes.load_first();
  // A warp below the last row only helps to carry.
  const int warp_row = extent.first_row + thread_index() / kWarpSize * kWarpSize;
  const int tokens = warp_row < call.plan.padded_rows ? extent.tokens : 0;

  int buffer = 0;
  HalfLevels first;
  const auto prepare = [&](int tiles) {
    carrier.store(buffer);
    if (tiles > kChunkTiles) carrier.load_next();
    codes.decode(0, first);
  };
  prepare(extent.tiles);
#pragma unroll 1
  for (int tiles = extent.tiles; tiles > 0; tiles -= kChunkTiles) {
    const CodeReader<Decoder> held = codes;
    codes.load_next();
    // The buffers take turns, so this also sees the end of all reading from the other one.
    __syncthreads();
    multiply_half<kRows>(first, buffer, 0, tokens, sums);
    HalfLevels second;
    held.decode(1, second);
    multiply_half<kRows>(second, buffer, 1, tokens, sums);
    wait_for_wgmmas<1>();
    hold_registers(first);
    buffer = kBufferBytes - buffer;
    prepare(tiles - kChunkTiles);
    wait_for_wgmmas<0>();
    hold_registers(second);
  }
  hold_registers(sums);
}

/// Writes one pass's sums to shared memory as [token, row], with `pitch` quads a token.
template <int kRows>
__device__ __forceinline__ void transpose_sums(const Sums<kRows>& sums, int pass, int pitch) {
  int4* mine = shared_at<int4>(0) + 2 * lane_in_group() * pitch + thread_index() / kGroupLanes;
#pragma unroll
  for (int octet = 0; octet < kPassOctets; ++octet) {
    const auto& upper = sums[0][pass * kPassOctets + octet];
    const auto& lower = sums[1][pass * kPassOctets + octet];
#pragma unroll
    for (int c = 0; c < 2; ++c) {
      mine[(octet * kLaneGroups + c) * pitch] = {upper[c], upper[c + 2], lower[c], lower[c + 2]};
    }
  }
}

template <typename Decoder, int kRows>
__global__ void __launch_bounds__(kRows, resident_blocks(kRows))
    product_kernel(const __grid_constant__ CallOf<1> call) {
  constexpr int kPasses = block_tokens(kRows) / kPassTokens;
  const Extent extent(call, call.plan.product.share_of(block_index()), kRows);
  Sums<kRows> sums = {};
  multiply_chunks<Decoder, kRows>(call, extent, sums);

  // By way of shared memory a thread gets one row, so that a warp's stores are contiguous.
  constexpr int kQuadPitch = kRows / kQuadRows + 1;  // odd, to spread the tokens over the banks
  static_assert(kPassTokens * kQuadPitch * kVectorBytes <= product_shared_bytes(kRows));
  const RowWriter writer(call, call.layers[0], extent.first_row + thread_index());
#pragma unroll 1
  for (int first = 0; first < extent.tokens; first += kPassTokens) {
    __syncthreads();
#pragma unroll
    for (int pass = 0; pass < kPasses; ++pass) {  // registers cannot be indexed at run time
      if (pass * kPassTokens == first) transpose_sums<kRows>(sums, pass, kQuadPitch);
    }
    __syncthreads();
    const int64_t first_token = extent.first_token + first;
    // Through the read-only cache, which lets the compiler move the load before earlier stores.
    const auto* summaries = reinterpret_cast<const uint4*>(&call.summary_of(first_token));
    const auto summary_of = [&](int i) {
      const uint4 words = __ldg(summaries + i);
      return Summary{words.x, static_cast<int32_t>(words.y), __uint_as_float(words.z),
                     __uint_as_float(words.w)};
    };
    writer.write(call, /*first_output=*/0, extent.slab, first_token,
                 min(extent.tokens - first, int{kPassTokens}),
                 shared_at<int32_t>(0) + thread_index(), kQuadPitch * kQuadRows, summary_of);
  }
}

}  // namespace quip::kernels::cuda
