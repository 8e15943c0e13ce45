// The host's version of kernels/cuda/device.cuh: the parts of CUDA that the kernels use.
#pragma once

#include <algorithm>
#include <atomic>
#include <bit>
#include <cmath>
#include <cstdint>
#include <cstdlib>
#include <source_location>

#include "kernels/cuda/cuda.h"
#include "tests/kernels/cases.h"
#include "tests/kernels/cuda/shim.h"
#include "tests/kernels/cuda/shim_mma.h"

// NOLINTBEGIN(bugprone-reserved-identifier, readability-identifier-naming): CUDA's own names
#define __device__
#define __global__
#define __forceinline__ inline
#define __grid_constant__
#define __launch_bounds__(...)

#define threadIdx (shim::position.thread)
#define blockIdx (shim::position.block)
#define blockDim (shim::position.block_size)
#define gridDim (shim::position.grid_size)

namespace quip::kernels::cuda {

using std::fmax, std::fmin, std::max, std::min, std::rint;

/// Aligned as on the device, so that UndefinedBehaviorSanitizer reports a misaligned access.
template <typename T>
struct alignas(16) Vector4 {
  T x, y, z, w;
};
struct alignas(8) uint2 {
  uint32_t x, y;
};
using float4 = Vector4<float>;
using int4 = Vector4<int32_t>;
using uint4 = Vector4<uint32_t>;

template <const testing::Format16& kFormat>
class Float16 {
 public:
  Float16() = default;
  explicit Float16(float value) : bits_(kFormat.encode(value)) {}
  explicit operator float() const { return static_cast<float>(kFormat.decode(bits_)); }

 private:
  uint16_t bits_;
};
using __half = Float16<testing::kHalf>;
using __nv_bfloat16 = Float16<testing::kBFloat>;

inline float __uint_as_float(uint32_t bits) { return std::bit_cast<float>(bits); }
inline uint32_t __float_as_uint(float value) { return std::bit_cast<uint32_t>(value); }
inline int __float2int_rn(float value) {
  return std::isnan(value) ? 0 : static_cast<int>(std::nearbyint(value));
}

/// Rounded on their own, and never fused.
inline float __fadd_rn(float a, float b) {
  const volatile float sum = a + b;
  return sum;
}
inline float __fmul_rn(float a, float b) {
  const volatile float product = a * b;
  return product;
}

template <typename T>
T __ldg(const T* address) {
  return *address;
}
template <typename T>
T __ldcs(const T* address) {
  return *address;
}

inline uint32_t __dp2a_lo(uint32_t halves, uint32_t bytes, uint32_t sum) {
  return sum + (halves & 0xffff) * (bytes & 0xff) + (halves >> 16) * ((bytes >> 8) & 0xff);
}

inline void atomicAdd(int32_t* address, int32_t value) {
  std::atomic_ref(*address).fetch_add(value, std::memory_order_relaxed);
}
inline void atomicMax(uint32_t* address, uint32_t value) {
  const std::atomic_ref target(*address);
  uint32_t seen = target.load(std::memory_order_relaxed);
  while (!target.compare_exchange_weak(seen, max(seen, value), std::memory_order_relaxed)) {
  }
}

inline void __syncthreads(std::source_location site = std::source_location::current()) {
  shim::sync_block(site);
}
inline void __syncwarp(std::source_location site = std::source_location::current()) {
  shim::sync_warp(site);
}
template <typename T>
T __shfl_xor_sync(unsigned mask, T value, int distance,
                  std::source_location site = std::source_location::current()) {
  return std::bit_cast<T>(shim::shuffle_xor(mask, std::bit_cast<uint32_t>(value), distance, site));
}
// NOLINTEND(bugprone-reserved-identifier, readability-identifier-naming)

inline unsigned char* shared_memory() { return shim::position.shared; }

inline void follow_previous_launch() { shim::position.follows_previous_launch = true; }

/// Misses by the 2 units in the last place that CUDA allows, upwards in every other thread.
inline float divide_roughly(float dividend, float divisor) {
  const float quotient = dividend / divisor;
  if (!std::isnormal(quotient)) return quotient;
  return __uint_as_float(__float_as_uint(quotient) + (threadIdx.x % 2 == 0 ? 2 : -2));
}

inline uint32_t round_pair(float low, float high) {
  return testing::kBFloat.encode(low) | uint32_t{testing::kBFloat.encode(high)} << 16;
}

inline uint32_t larger_magnitudes(uint32_t first, uint32_t second) {
  const auto larger = [&](uint32_t half) { return max(first & half, second & half); };
  return larger(0x7fff) | larger(0x7fff0000) | ((first ^ second) & 0x80008000);
}

inline void mma_bfloat16(const uint4& a, uint32_t b0, uint32_t b1, float (&c)[4],
                         std::source_location site = std::source_location::current()) {
  const uint32_t words[] = {a.x, a.y, a.z, a.w};
  mma_bfloat16(words, b0, b1, c, site);
}

/// PTX's prmt.b32 in its default mode.
inline uint32_t permute_bytes(uint32_t low, uint32_t high, uint32_t selectors) {
  uint32_t bytes = 0;
  for (int k = 0; k < 4; ++k) {
    const uint32_t selector = (selectors >> (4 * k)) & 15;
    const uint32_t byte = ((selector % 8 < 4 ? low : high) >> (selector % 4 * 8)) & 0xff;
    bytes |= (selector < 8 ? byte : byte < 0x80 ? 0 : 0xff) << (8 * k);
  }
  return bytes;
}

/// Reads the byte, so that AddressSanitizer checks the address.
inline void prefetch_to_l2(const void* address) {
  [[maybe_unused]] const char byte = *static_cast<const volatile char*>(address);
}

inline void prefetch_by_warp(const void* address, int bytes) {
  if (bytes <= 0) return;
  if (reinterpret_cast<uintptr_t>(address) % kVectorBytes != 0) std::abort();
  prefetch_to_l2(address);
  prefetch_to_l2(static_cast<const char*>(address) + bytes - 1);
}

template <typename Argument>
void launch(void (*kernel)(Argument), const Grid& grid, Argument argument, Stream /*stream*/) {
  shim::run(grid, [&] { kernel(argument); });
}

}  // namespace quip::kernels::cuda
