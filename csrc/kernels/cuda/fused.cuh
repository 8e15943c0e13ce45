// Whole layers for one token, in one launch. A block converts the token for itself, while its codes
// are on their way to L2, and then multiplies whole rows. So blocks exchange nothing.
#pragma once

#include "kernels/cuda/input.cuh"
#include "kernels/cuda/matvec.cuh"
#include "kernels/cuda/output.cuh"

namespace quip::kernels::cuda {

/// The arrays that a block reads besides its codes, each asked for by another warp.
__device__ inline void prefetch_arrays(const Layer& layer, const EndPlan& plan, int first_row,
                                       int rows) {
  const auto fetch = [&](int warp, const auto* array, int first, int count) {
    if (warp == warp_index() && array) prefetch_by_warp(array + first, count * int{sizeof(*array)});
  };
  const int outputs = min(rows, static_cast<int>(layer.output.features) - first_row);
  fetch(0, layer.row_scale, first_row, outputs);
  fetch(1, layer.out_scale, first_row, outputs);
  // A bias that follows the centre's output in one array may lack the alignment of a prefetch.
  const auto past = static_cast<int>(reinterpret_cast<uintptr_t>(layer.bias) % kVectorBytes / 4);
  fetch(2, layer.bias, first_row - past, outputs);
  fetch(3, layer.centre_output, first_row, outputs);
  if (first_row != 0) return;  // The rest are the same for all of the layer's blocks.
  fetch(4, layer.in_scale, 0, static_cast<int>(layer.input.features));
  fetch(5, layer.centre, 0, static_cast<int>(layer.input.features));
  fetch(6, layer.input.factors, 0, plan.factor_entries);
}

/// Two blocks fit a multiprocessor, so that the next launch's can start beside this one.
template <Storage kStorage, int kLayers>
__global__ void __launch_bounds__(kMaxThreads, kStorage == Storage::kBFloat16 ? 2 : 1)
    fused_kernel(const __grid_constant__ CallOf<kLayers> call) {
  const Plan& plan = call.plan;
  const auto [block, token] = locate(block_index(), static_cast<int>(call.tokens.count));
  int index = 0;
  while (block >= plan.fused.starts[index + 1].block) ++index;
  const Layer& layer = call.layers[index];
  const FusedPlan::Start start = plan.fused.starts[index];
  const Range tiles =
      share_of((static_cast<int>(layer.output.width) + kTileRows - 1) / kTileRows,
               block - start.block, plan.fused.starts[index + 1].block - start.block);
  const int first_row = tiles.first * kTileRows;
  const int rows = tiles.size() * kTileRows;

  // The launch before may be writing any memory, but L2 always has the newest values.
  prefetch_arrays(layer, plan.input, first_row, rows);
  const Stretch codes(layer, tiles);
  codes.prefetch(0, plan.fused.runs_ahead, layer.coding.bits);
  auto* activations = shared_at<int8_t>(plan.fused.activations_offset);
  auto* sums = shared_at<int32_t>(plan.fused.sums_offset);
  for_each_in_block(rows, [&](int row) { sums[row] = 0; });
  follow_previous_launch();

  const auto values = rotate_token<kStorage>(call, layer, token);
  with_decoder(layer.coding, [&]<typename Decoder>(Decoder) {
    Matvec<Decoder> matvec(codes);
    convert_token(plan, values, Decoder::kLooksUp, activations);
    matvec.add_to(sums, activations, plan.fused.runs_ahead);
  });
  __syncthreads();

  const Summary summary = shared_at<TokenScratch>(0)->summary;
  if (plan.has_output_kernel() && block == 0 && thread_index() == 0) {
    call.summary_of(token) = summary;
  }
  for_each_in_block(rows, [&](int row) {
    write_row(call, layer, start.output, /*slab=*/0, first_row + row, token, /*count=*/1,
              sums + row, /*pitch=*/0, [&](int) { return summary; });
  });
}

}  // namespace quip::kernels::cuda
