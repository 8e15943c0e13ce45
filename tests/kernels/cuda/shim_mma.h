// The tensor cores' products, for the threads of a launch on the shim.
#pragma once

#include <cstdint>
#include <source_location>
#include <span>

namespace quip::kernels::cuda {

inline int dot_bytes(uint32_t unsigned_bytes, uint32_t signed_bytes, int sum) {
  for (int shift = 0; shift < 32; shift += 8) {
    sum +=
        static_cast<uint8_t>(unsigned_bytes >> shift) * static_cast<int8_t>(signed_bytes >> shift);
  }
  return sum;
}

/// As in kernels/cuda/device.cuh. Every lane of a warp must make the same call.
bool has_m16n8k32();
void mma_m16n8k32(const uint32_t (&a)[4], const uint32_t (&b)[2], int32_t (&c)[4],
                  std::source_location site = std::source_location::current());
void mma_m8n8k16(uint32_t a, uint32_t b, int32_t& c0, int32_t& c1,
                 std::source_location site = std::source_location::current());

void mma_bfloat16(const uint32_t (&a)[4], uint32_t b0, uint32_t b1, float (&c)[4],
                  std::source_location site = std::source_location::current());
void load_matrices(int offset, uint32_t (&b)[4],
                   std::source_location site = std::source_location::current());
void load_transposed(int offset, uint32_t (&b)[4],
                     std::source_location site = std::source_location::current());

/// As in kernels/cuda/wgmma.cuh. A product happens as late as it may: when the thread waits for it.
bool has_wgmma();
void start_wgmma(const uint32_t (&a)[4], int offset, std::span<int32_t[4]> c,
                 std::source_location site);
template <size_t kOctets>
void wgmma(const uint32_t (&a)[4], int offset, int32_t (&c)[kOctets][4],
           std::source_location site = std::source_location::current()) {
  start_wgmma(a, offset, c, site);
}
void close_wgmmas();
void finish_wgmmas(size_t running);
template <int kRunning>
void wait_for_wgmmas() {
  finish_wgmmas(kRunning);
}
inline void open_wgmmas() {}
inline void show_stores_to_wgmma() {}
inline void hold_registers(const auto& /*words*/) {}

}  // namespace quip::kernels::cuda
