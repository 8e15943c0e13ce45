// What the kernels take from CUDA. Under a host compiler, the tests' shim supplies the same
// names, and so runs the same kernels and launches on CPU threads.
#pragma once

#ifndef __CUDACC__
#include QUIP_CUDA_SHIM
#else

#include <cuda_bf16.h>
#include <cuda_fp16.h>

#include "kernels/cuda/cuda.h"

namespace quip::kernels::cuda {

void launch_untyped(const void* kernel, const Grid& grid, void* argument, Stream stream);

template <typename Argument>
void launch(void (*kernel)(Argument), const Grid& grid, Argument argument, Stream stream) {
  static_assert(sizeof(Argument) <= 4096);
  launch_untyped(reinterpret_cast<const void*>(kernel), grid, &argument, stream);
}

__device__ inline unsigned char* shared_memory() {
  extern __shared__ __align__(1024) unsigned char bytes[];  // as wgmma's swizzle needs
  return bytes;
}

/// Byte k of the result is byte n of the eight in `low` and `high`, where n is nibble k of
/// `selectors`. For n from 8 on, it is the sign bit of byte n - 8 in all its bits. __byte_perm
/// would mask that mode away.
__device__ __forceinline__ uint32_t permute_bytes(uint32_t low, uint32_t high, uint32_t selectors) {
  uint32_t bytes = 0;
  asm("prmt.b32 %0, %1, %2, %3;" : "=r"(bytes) : "r"(low), "r"(high), "r"(selectors));
  return bytes;
}

/// Turing has only m8n8k16. kernels/cuda/mma.cuh gives the operands' layout.
__device__ constexpr bool has_m16n8k32() {
#if __CUDA_ARCH__ >= 800
  return true;
#else
  return false;
#endif
}

__device__ __forceinline__ void mma_m16n8k32(const uint32_t (&a)[4], const uint32_t (&b)[2],
                                             int32_t (&c)[4]) {
#if __CUDA_ARCH__ >= 800
  asm volatile(
      "mma.sync.aligned.m16n8k32.row.col.s32.u8.s8.s32 "
      "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
      : "+r"(c[0]), "+r"(c[1]), "+r"(c[2]), "+r"(c[3])
      : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]), "r"(b[0]), "r"(b[1]));
#endif
}

__device__ __forceinline__ void mma_m8n8k16(uint32_t a, uint32_t b, int32_t& c0, int32_t& c1) {
  asm volatile("mma.sync.aligned.m8n8k16.row.col.s32.u8.s8.s32 {%0, %1}, {%2}, {%3}, {%0, %1};"
               : "+r"(c0), "+r"(c1)
               : "r"(a), "r"(b));
}

/// C += A · B for 16 x 16 and 16 x 8 bfloat16 values, from Ampere on. The layout is that of mma(),
/// with two values in place of four bytes.
__device__ __forceinline__ void mma_bfloat16(const uint4& a, uint32_t b0, uint32_t b1,
                                             float (&c)[4]) {
#if __CUDA_ARCH__ >= 800
  asm volatile(
      "mma.sync.aligned.m16n8k16.row.col.f32.bf16.bf16.f32 "
      "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
      : "+f"(c[0]), "+f"(c[1]), "+f"(c[2]), "+f"(c[3])
      : "r"(a.x), "r"(a.y), "r"(a.z), "r"(a.w), "r"(b0), "r"(b1));
#endif
}

__device__ __forceinline__ uint32_t shared_address(int offset) {
  return static_cast<uint32_t>(__cvta_generic_to_shared(shared_memory())) + offset;
}

/// Reads four matrices of 8 rows of 16 bytes as operands B of mma. Lane i names row i % 8 of matrix
/// i / 8, by its offset in shared memory. Lane t of group g gets word t of each row g.
__device__ __forceinline__ void load_matrices(int offset, uint32_t (&b)[4]) {
  asm volatile("ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%0, %1, %2, %3}, [%4];"
               : "=r"(b[0]), "=r"(b[1]), "=r"(b[2]), "=r"(b[3])
               : "r"(shared_address(offset))
               : "memory");
}

/// The same, transposed as 8 x 8 values of 16 bits.
__device__ __forceinline__ void load_transposed(int offset, uint32_t (&b)[4]) {
  asm volatile("ldmatrix.sync.aligned.m8n8.x4.trans.shared.b16 {%0, %1, %2, %3}, [%4];"
               : "=r"(b[0]), "=r"(b[1]), "=r"(b[2]), "=r"(b[3])
               : "r"(shared_address(offset))
               : "memory");
}

/// Two values in bfloat16, the first in the low half.
__device__ __forceinline__ uint32_t round_pair(float low, float high) {
  const __nv_bfloat162 pair = __floats2bfloat162_rn(low, high);
  return reinterpret_cast<const uint32_t&>(pair);
}

/// Within 2 units in the last place, for a divisor from 2^-126 to 2^126.
__device__ __forceinline__ float divide_roughly(float dividend, float divisor) {
  asm("div.approx.ftz.f32 %0, %0, %1;" : "+f"(dividend) : "f"(divisor));
  return dividend;
}

/// For each half of two pairs in bfloat16, the larger magnitude, with any sign. NaN is the largest.
__device__ __forceinline__ uint32_t larger_magnitudes(uint32_t first, uint32_t second) {
#if __CUDA_ARCH__ >= 860
  asm("max.NaN.xorsign.abs.bf16x2 %0, %0, %1;" : "+r"(first) : "r"(second));
  return first;
#else
  return __vmaxu2(first & 0x7fff7fffU, second & 0x7fff7fffU);
#endif
}

/// `sum` plus the products of four unsigned bytes with four signed ones.
__device__ __forceinline__ int dot_bytes(uint32_t unsigned_bytes, uint32_t signed_bytes, int sum) {
  asm("dp4a.u32.s32 %0, %1, %2, %0;" : "+r"(sum) : "r"(unsigned_bytes), "r"(signed_bytes));
  return sum;
}

/// Waits until the launch before has ended and its writes can be seen, and lets the next one start.
__device__ __forceinline__ void follow_previous_launch() {
#if __CUDA_ARCH__ >= 900
  asm volatile("griddepcontrol.wait; griddepcontrol.launch_dependents;" ::: "memory");
#endif
}

/// A hint, with no effect on results.
__device__ inline void prefetch_to_l2(const void* address) {
  asm volatile("prefetch.global.L2 [%0];" ::"l"(__cvta_generic_to_global(address)));
}

/// The same for `bytes` from an address that is aligned to 16, if there are any.
__device__ __forceinline__ void prefetch_by_warp(const void* address, int bytes) {
  const int lane = threadIdx.x % kWarpSize;
#if __CUDA_ARCH__ >= 900
  if (lane != 0 || bytes < kVectorBytes) return;
  asm volatile(
      "cp.async.bulk.prefetch.L2.global [%0], %1;" ::"l"(__cvta_generic_to_global(address)),
      "r"(bytes & -kVectorBytes));
#else
#pragma unroll 1
  for (int at = 64 * lane; at < bytes; at += 64 * kWarpSize) {
    prefetch_to_l2(static_cast<const char*>(address) + at);
  }
#endif
}

}  // namespace quip::kernels::cuda

#include "kernels/cuda/wgmma.cuh"

#endif
