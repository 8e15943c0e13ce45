// The product of many tokens, on the int8 tensor cores.
//
// A sum does not care in which order it meets the columns, and any row of mma can stand for any row
// of the layer. So each lane decodes whole tiles of the stored layout, just as for dp4a, and no
// level ever moves between lanes or through shared memory. In one chunk of a warp's 32 rows:
//
//   lane t of group g   decodes rows 4g to 4g + 3 of tile t,
//                       and reads the 32 activations of tile t for every eighth token from g on
//   one mma             takes two of each lane's rows, and two steps of each of the four tiles
#pragma once

#include "kernels/cuda/mma.cuh"
#include "kernels/cuda/output.cuh"

namespace quip::kernels::cuda {

static_assert(kChunkTiles == kGroupLanes && kQuadRows * kLaneGroups == kWarpSize);

/// One mma has a token for each group of lanes: an octet.
inline constexpr int kPassOctets = kPassTokens / kLaneGroups;
/// A lane's sums in one pass, as [octet][pair of the quad's rows][mma's c].
using PassSums = int32_t[kPassOctets][2][4];

/// A quad's levels in one tile, four to a word.
using QuadLevels = uint32_t[kQuadRows][kTileSteps];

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
  /// Loads the first chunk.
  __device__ CodeReader(const CallOf<1>& call, const Extent& extent) {
    const int quad = extent.first_row / kQuadRows + thread_index() / kGroupLanes;
    const int tile = extent.first_tile + lane_in_group();
    const int row_vectors =
        static_cast<int>(column_tiles(call.layers[0].input.width)) * kTileVectors;
    tile_ = reinterpret_cast<const uint4*>(call.layers[0].codes) +
            (int64_t{quad / kTileQuads} * row_vectors + tile * kTileVectors + quad % kTileQuads);
    tiles_left_ = quad * kQuadRows < call.plan.padded_rows ? extent.tiles - lane_in_group() : 0;
    if (tiles_left_ <= 0) return;
    load_history<Decoder>(tile_, tile == 0, row_vectors, planes_);
    load_planes(0);
#pragma unroll
    for (int ahead = 1; ahead <= kChunksAhead; ++ahead) prefetch(ahead);
    if (tile == 0) open_row<Decoder>(planes_);
  }

  /// After the first chunk, a tile's history simply lies before it.
  __device__ void load_next() {
    tile_ += kChunkTiles * kTileVectors;
    tiles_left_ -= kChunkTiles;
    if (tiles_left_ > 0) load_planes(-Decoder::kHistory);
    prefetch(kChunksAhead);
  }

  __device__ void decode(QuadLevels& levels) const {
#pragma unroll
    for (int i = 0; i < kQuadRows * kTileSteps; ++i) {
      levels[i % 4][i / 4] = quad_levels<Decoder>(planes_ + Decoder::kHistory, i % 4, i / 4);
    }
  }

 private:
  static constexpr int kTileVectors = cuda::kTileVectors<Decoder>;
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

  __device__ void store(uint4* buffer) const {
#pragma unroll
    for (int k = 0; k < kLoads; ++k) {
      buffer[(token() + k * kTokenStep) * kChunkPitch + vector()] = vectors_[k];
    }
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

/// Adds the products of a warp's chunk with one pass's tokens, at `activations` in shared memory.
__device__ __forceinline__ void multiply_pass(const QuadLevels& levels, const uint4* activations,
                                              PassSums& sums) {
  const uint4* mine = activations + lane_group() * kChunkPitch + 2 * lane_in_group();
#pragma unroll
  for (int half = 0; half < 2; ++half) {
#pragma unroll
    for (int octet = 0; octet < kPassOctets; ++octet) {
      const auto two_steps = [&](int step, uint32_t first, uint32_t second) {
#pragma unroll
        for (int pair = 0; pair < 2; ++pair) {
          const uint32_t* upper = levels[2 * pair] + step;
          const uint32_t* lower = levels[2 * pair + 1] + step;
          mma({upper[0], lower[0], upper[1], lower[1]}, {first, second}, sums[octet][pair]);
        }
      };
      const uint4 words = mine[octet * kLaneGroups * kChunkPitch + half];
      two_steps(4 * half, words.x, words.y);
      two_steps(4 * half + 2, words.z, words.w);
    }
  }
}

/// The main loop. A chunk's loads are in flight while the chunk before it is multiplied.
template <typename Decoder, int kRows, int kPasses>
__device__ __forceinline__ void multiply_chunks(const CallOf<1>& call, const Extent& extent,
                                                PassSums (&sums)[kPasses]) {
  CodeReader<Decoder> codes(call, extent);
  ActivationCarrier<kRows> carrier(call, extent);
  // A warp below the last row only helps to carry.
  const int warp_row = extent.first_row + thread_index() / kWarpSize * kWarpSize;
  const int tokens = warp_row < call.plan.padded_rows ? extent.tokens : 0;

#pragma unroll 1
  for (int chunk = 0; chunk * kChunkTiles < extent.tiles; ++chunk) {
    // The buffers take turns, so the last barrier also saw the end of all reading from this one.
    auto* buffer = shared_at<uint4>(chunk % 2 * (product_shared_bytes(kRows) / 2));
    carrier.store(buffer);
    QuadLevels levels;
    codes.decode(levels);
    codes.load_next();
    if ((chunk + 1) * kChunkTiles < extent.tiles) carrier.load_next();
    __syncthreads();
#pragma unroll
    for (int pass = 0; pass < kPasses; ++pass) {
      if (pass * kPassTokens >= tokens) break;
      multiply_pass(levels, buffer + pass * kPassTokens * kChunkPitch, sums[pass]);
    }
  }
}

/// Writes a pass's sums to shared memory as [token, row], with `pitch` quads a token.
__device__ __forceinline__ void transpose_sums(const PassSums& sums, int pitch) {
  int4* mine = shared_at<int4>(0) + 2 * lane_in_group() * pitch + thread_index() / kGroupLanes;
#pragma unroll
  for (int octet = 0; octet < kPassOctets; ++octet) {
    const auto& [upper, lower] = sums[octet];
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
  follow_previous_launch();
  PassSums sums[kPasses] = {};
  multiply_chunks<Decoder, kRows>(call, extent, sums);

  // By way of shared memory a thread gets one row, so that a warp's stores are contiguous.
  constexpr int kQuadPitch = kRows / kQuadRows + 1;  // odd, to spread the tokens over the banks
  static_assert(kPassTokens * kQuadPitch * kVectorBytes <= product_shared_bytes(kRows));
#pragma unroll 1
  for (int first = 0; first < extent.tokens; first += kPassTokens) {
    __syncthreads();
#pragma unroll
    for (int pass = 0; pass < kPasses; ++pass) {  // registers cannot be indexed at run time
      if (pass * kPassTokens == first) transpose_sums(sums[pass], kQuadPitch);
    }
    __syncthreads();
    const int64_t first_token = extent.first_token + first;
    // Through the read-only cache, which lets the compiler move the load before earlier stores.
    const auto summary_of = [&](int i) {
      const uint4 words = __ldg(reinterpret_cast<const uint4*>(&call.summary_of(first_token + i)));
      return Summary{words.x, static_cast<int32_t>(words.y), __uint_as_float(words.z),
                     __uint_as_float(words.w)};
    };
    write_row(call, call.layers[0], /*first_output=*/0, extent.slab,
              extent.first_row + thread_index(), first_token,
              min(extent.tokens - first, int{kPassTokens}), shared_at<int32_t>(0) + thread_index(),
              kQuadPitch * kQuadRows, summary_of);
  }
}

}  // namespace quip::kernels::cuda
