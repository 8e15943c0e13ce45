// A stack's slots in one launch of the fused kernel's blocks. Each block reads its slot's expert on
// the device, so the host never waits for the router, and a graph can capture the launch.
#pragma once

#include "kernels/cuda/fused.cuh"

namespace quip::kernels::cuda {

struct GatherCall : Call {
  Stack stack;
  Slots slots;
  ExpertCodes codes[kMaxGatheredExperts];
};

template <Storage kStorage>
__global__ void __launch_bounds__(kMaxThreads, 1)
    gather_kernel(const __grid_constant__ GatherCall call) {
  const FusedPlan::Part& part = call.plan.fused.parts[0];
  const Cell place = locate(block_index(), static_cast<int>(call.tokens.count));
  const int slot = place.column;
  follow_previous_launch();  // It may be the router.
  const int64_t expert = call.slots.experts[slot];
  if (expert < 0 || expert >= call.stack.count) {
    const Range tiles = tiles_of_block(part, place.row);
    const int first = tiles.first * kTileRows;
    const int last = min(tiles.last * kTileRows, static_cast<int>(call.output_stride));
    with_arrays(call.tokens, [&]<typename T>(const T* /*input*/, T* output) {
      output += slot * call.output_stride + first;
      for_each_in_block(last - first, [&](int row) { output[row] = T(0.0F); });
    });
    return;
  }
  // In registers it would leave too few for the product.
  Layer& layer = *shared_at<Layer>(call.plan.input.grid.shared_bytes - kLayerBytes);
  if (thread_index() == 0) layer = call.stack.expert(expert, call.codes[expert]);
  __syncthreads();
  const int input = locate(slot, static_cast<int>(call.slots.per_input)).row;
  multiply_rows<kStorage>(call, layer, part, place.row, input, slot);
}

}  // namespace quip::kernels::cuda
