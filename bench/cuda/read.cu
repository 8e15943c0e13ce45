// The least that a layer's launch can cost: reading its bytes.
#include "bench/cuda/read.h"

namespace quip::bench {
namespace {

constexpr int kThreads = 256;
constexpr int kLoadsInFlight = 4;

__global__ void read_kernel(const uint4* vectors, int64_t count, uint32_t* result) {
  const int64_t first = int64_t{blockIdx.x} * kThreads * kLoadsInFlight + threadIdx.x;
  uint32_t mixed = 0;
#pragma unroll
  for (int k = 0; k < kLoadsInFlight; ++k) {
    const uint4 words = __ldg(vectors + min(first + k * kThreads, count - 1));
    mixed ^= words.x ^ words.y ^ words.z ^ words.w;
  }
  // Hardly ever true, but the compiler must keep the loads.
  if (mixed == 0x9e3779b9) *result = mixed;
}

}  // namespace

void read_bytes(const void* bytes, int64_t count, void* result, kernels::cuda::Stream stream) {
  const int64_t vectors = count / sizeof(uint4);
  const auto blocks = static_cast<unsigned>(kernels::ceil_div(vectors, kThreads * kLoadsInFlight));
  read_kernel<<<blocks, kThreads, 0, stream>>>(static_cast<const uint4*>(bytes), vectors,
                                               static_cast<uint32_t*>(result));
}

}  // namespace quip::bench
