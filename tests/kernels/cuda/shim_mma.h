// The tensor cores' products, for the threads of a launch on the shim.
#pragma once

#include <cstdint>
#include <source_location>

namespace quip::kernels::cuda {

/// As in kernels/cuda/device.cuh. Every lane of a warp must make the same call.
bool has_m16n8k32();
void mma_m16n8k32(const uint32_t (&a)[4], const uint32_t (&b)[2], int32_t (&c)[4],
                  std::source_location site = std::source_location::current());
void mma_m8n8k16(uint32_t a, uint32_t b, int32_t& c0, int32_t& c1,
                 std::source_location site = std::source_location::current());

void mma_bfloat16(const uint32_t (&a)[4], uint32_t b0, uint32_t b1, float (&c)[4],
                  std::source_location site = std::source_location::current());
void load_transposed(int offset, uint32_t (&b)[4],
                     std::source_location site = std::source_location::current());

}  // namespace quip::kernels::cuda
