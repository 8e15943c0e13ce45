// Whole layers for one token, in one launch. A block converts the token for itself, while its codes
// are on their way to L2, and then multiplies whole rows. So blocks exchange nothing.
#pragma once

#include "kernels/cuda/input.cuh"
#include "kernels/cuda/matvec.cuh"
#include "kernels/cuda/output.cuh"

namespace quip::kernels::cuda {

/// Asks L2 for what a block will read. Each array is left to one of the last warps, since the first
/// ones load the factors.
__device__ inline void prefetch_layer(const Layer& layer, const Plan& plan, const Stretch& codes,
                                      int first_row, int rows) {
  const auto fetch = [&](const auto* array, int first, int count) {
    if (array) prefetch_by_warp(array + first, count * int{sizeof(*array)});
  };
  const auto features = static_cast<int>(layer.input.features);
  const int outputs = min(rows, static_cast<int>(layer.output.features) - first_row);
  switch (warp_count() - 1 - warp_index()) {
    case 0:
      return codes.prefetch(0, plan.fused.bytes_ahead);
    case 1:
      return fetch(layer.row_scale, first_row, outputs);
    case 2:
      return fetch(layer.out_scale, first_row, outputs);
    case 3:
      return fetch(layer.centre_output, first_row, outputs);
    case 4: {
      // A bias that follows the centre's output in one array may lack the alignment of a prefetch.
      const auto past =
          static_cast<int>(reinterpret_cast<uintptr_t>(layer.bias) % kVectorBytes / 4);
      return fetch(layer.bias, first_row - past, outputs);
    }
    // The rest are the same for all of the layer's blocks.
    case 5:
      return fetch(layer.in_scale, 0, first_row == 0 ? features : 0);
    case 6:
      return fetch(layer.centre, 0, first_row == 0 ? features : 0);
    case 7:
      return fetch(layer.input.factors, 0, first_row == 0 ? plan.input.factor_entries : 0);
    default:
      return;
  }
}

/// The rows of tiles that one of a token's blocks takes.
__device__ __forceinline__ Range tiles_of_block(const FusedPlan::Part& part, int block) {
  const int own = block - part.first_block;
  const int first_tile = own * part.tiles + min(own, int{part.longer_blocks});
  return {first_tile, first_tile + part.tiles + (own < part.longer_blocks ? 1 : 0)};
}

/// The block multiplies some rows by row `input` of the input, and writes row `token` of the
/// output.
template <Storage kStorage>
__device__ __forceinline__ void multiply_rows(const Call& call, const Layer& layer,
                                              const FusedPlan::Part& part, int block, int input,
                                              int token) {
  const Plan& plan = call.plan;
  const Range tiles = tiles_of_block(part, block);
  const int first_row = tiles.first * kTileRows;
  const int rows = tiles.size() * kTileRows;

  // The launch before may be writing any memory, but L2 always has the newest values.
  const Stretch codes(layer, tiles);
  prefetch_layer(layer, plan, codes, first_row, rows);
  auto* sums = shared_at<int32_t>(plan.fused.sums_offset);
  for_each_in_block(rows, [&](int row) { sums[row] = 0; });
  follow_previous_launch();

  const auto values = rotate_token<kStorage>(call, layer, input);
  with_decoder(layer.coding, [&]<typename Decoder>(Decoder) {
    Matvec<Decoder> matvec(codes);
    convert_token(plan, values, Decoder::kLooksUp, [&](int column, uint2 steps) {
      *shared_at<uint2>(plan.fused.activations_offset + spaced(column)) = steps;
    });
    matvec.add_to(sums, plan.fused.activations_offset, plan.fused.bytes_ahead);
  });

  // A row's terms arrive while the other warps end their sums.
  int row = thread_index();
  RowWriter writer;
  if (row < rows) writer = {call, layer, first_row + row};
  __syncthreads();
  const Summary summary = shared_at<TokenScratch>(0)->summary;
  if (plan.has_output_kernel() && block == 0 && thread_index() == 0) {
    call.summary_of(token) = summary;
  }
#pragma unroll 1
  while (row < rows) {
    writer.write(call, part.first_output, /*slab=*/0, token, /*count=*/1, sums + row, /*pitch=*/0,
                 [&](int) { return summary; });
    row += thread_count();
    if (row < rows) writer = {call, layer, first_row + row};
  }
}

/// Two blocks fit a multiprocessor, so that the next launch's can start beside this one.
template <Storage kStorage, int kLayers>
__global__ void __launch_bounds__(kMaxThreads, kStorage == Storage::kBFloat16 ? 2 : 1)
    fused_kernel(const __grid_constant__ CallOf<kLayers> call) {
  const Plan& plan = call.plan;
  const auto count = static_cast<int>(call.tokens.count);
  const auto [block, token] = count == 1 ? Cell{block_index(), 0} : locate(block_index(), count);
  int index = 0;
#pragma unroll
  for (int i = 1; i < kLayers; ++i) index += block >= plan.fused.parts[i].first_block ? 1 : 0;
  multiply_rows<kStorage>(call, call.layers[index], plan.fused.parts[index], block, token, token);
}

}  // namespace quip::kernels::cuda
