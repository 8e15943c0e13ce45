// One product on the tensor cores, by the instruction that the architecture has.
#pragma once

#include "kernels/cuda/common.cuh"

namespace quip::kernels::cuda {

/// A warp is eight groups of four lanes.
inline constexpr int kGroupLanes = 4;
inline constexpr int kLaneGroups = kWarpSize / kGroupLanes;

__device__ inline int lane_group() {
  return static_cast<int>(threadIdx.x % kWarpSize / kGroupLanes);
}
__device__ inline int lane_in_group() { return static_cast<int>(threadIdx.x % kGroupLanes); }

/// C += A · B over a warp, for 16 x 32 unsigned bytes and 32 x 8 signed ones. With k for the four
/// indices from 4t on, lane t of group g holds
///
///   a = { A[g][k], A[g + 8][k], A[g][k + 16], A[g + 8][k + 16] }
///   b = { B[k][g], B[k + 16][g] }
///   c = { C[g][2t], C[g][2t + 1], C[g + 8][2t], C[g + 8][2t + 1] }
__device__ __forceinline__ void mma(const uint32_t (&a)[4], const uint32_t (&b)[2],
                                    int32_t (&c)[4]) {
  if (has_m16n8k32()) {
    mma_m16n8k32(a, b, c);
  } else {
    // Each register of `a` is the whole operand of Turing's smaller shape.
    mma_m8n8k16(a[0], b[0], c[0], c[1]);
    mma_m8n8k16(a[1], b[0], c[2], c[3]);
    mma_m8n8k16(a[2], b[1], c[0], c[1]);
    mma_m8n8k16(a[3], b[1], c[2], c[3]);
  }
}

}  // namespace quip::kernels::cuda
