// quip::linear beside cuBLAS in float16, on the layers of Llama-2 7B and 70B.
#include <ATen/ATen.h>
#include <ATen/cuda/CUDAGraph.h>
#include <c10/cuda/CUDAException.h>
#include <c10/cuda/CUDAGuard.h>
#include <c10/cuda/CUDAStream.h>
#include <quip/ops.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <cstdio>
#include <exception>
#include <functional>
#include <vector>

#include "format/random_state.h"
#include "kernels/layout.h"

namespace quip {
namespace {

struct LayerSize {
  int64_t in_features;
  int64_t out_features;
};

constexpr LayerSize kSizes[] = {{4096, 4096}, {4096, 11008}, {11008, 4096}, {8192, 1024},
                                {8192, 8192}, {8192, 28672}, {28672, 8192}};

int device_attribute(cudaDeviceAttr name) {
  int value = 0;
  C10_CUDA_CHECK(cudaDeviceGetAttribute(&value, name, c10::cuda::current_device()));
  return value;
}

/// Bytes a second: two transfers a clock, over the whole bus.
double peak_bandwidth() {
  return 2e3 * device_attribute(cudaDevAttrMemoryClockRate) *
         device_attribute(cudaDevAttrGlobalMemoryBusWidth) / 8;
}

/// Enough layers that each has left L2 before its next turn, as in a model.
int64_t ring_size(int64_t layer_bytes) {
  return 2 + 4 * int64_t{device_attribute(cudaDevAttrL2CacheSize)} / layer_bytes;
}

LayerState random_state(const LayerSize& size, int64_t bits) {
  LayerState state = format::random_state(size.in_features, size.out_features,
                                          Options().bits(static_cast<double>(bits)));
  for (at::Tensor& tensor : state.tensors) tensor = tensor.to(at::kCUDA);
  return state;
}

/// The median of several timings of `run`, in microseconds.
double median_microseconds(const std::function<void()>& run) {
  constexpr int kRepeats = 8;
  std::array<double, 7> times{};
  for (double& time : times) {
    c10::cuda::device_synchronize();
    const auto start = std::chrono::steady_clock::now();
    for (int i = 0; i < kRepeats; ++i) run();
    c10::cuda::device_synchronize();
    const std::chrono::duration<double, std::micro> taken =
        std::chrono::steady_clock::now() - start;
    time = taken.count() / kRepeats;
  }
  std::ranges::sort(times);
  return times[times.size() / 2];
}

struct Timing {
  double eager;  // with the host's share
  double graph;
};

/// Microseconds a call, over calls to layer(0) .. layer(count - 1).
Timing time_ring(int64_t count, const std::function<void(int64_t)>& layer) {
  const auto ring = [&] {
    for (int64_t i = 0; i < count; ++i) layer(i);
  };
  const double eager = median_microseconds(ring);
  at::cuda::CUDAGraph graph;
  graph.capture_begin();
  ring();
  graph.capture_end();
  const double replayed = median_microseconds([&] { graph.replay(); });
  return {eager / static_cast<double>(count), replayed / static_cast<double>(count)};
}

Timing time_dense(const LayerSize& size, const at::Tensor& input) {
  const int64_t count = ring_size(2 * size.in_features * size.out_features);
  const at::Tensor weights =
      at::randn({count, size.out_features, size.in_features}, input.options());
  const std::vector<at::Tensor> ring = weights.unbind();
  return time_ring(count, [&](int64_t i) { at::linear(input, ring[i]); });
}

Timing time_quantized(const LayerState& state, const at::Tensor& input) {
  std::vector<LayerState> ring(ring_size(state.bytes()), state);
  for (LayerState& copy : ring) {
    for (at::Tensor& tensor : copy.tensors) tensor = tensor.clone();
  }
  return time_ring(std::ssize(ring),
                   [&](int64_t i) { quip::linear(input, ring[i].tensors, ring[i].header); });
}

void compare(const LayerSize& size, int64_t tokens) {
  const at::Tensor input =
      at::randn({tokens, size.in_features}, at::device(at::kCUDA).dtype(at::kHalf));
  const Timing dense = time_dense(size, input);
  const auto print = [&](int64_t bits, int64_t bytes, const Timing& timing) {
    std::printf("%6ld %6ld %6ld %4ld %9.1f %9.1f %8.2f %8.0f%%\n", size.in_features,
                size.out_features, tokens, bits, timing.eager, timing.graph,
                dense.graph / timing.graph,
                100 * static_cast<double>(bytes) / (timing.graph * 1e-6) / peak_bandwidth());
  };
  print(16, 2 * size.in_features * size.out_features, dense);
  for (int64_t bits = kernels::kMinBits; bits <= kernels::kMaxBits; ++bits) {
    const LayerState state = random_state(size, bits);
    print(bits, state.bytes(), time_quantized(state, input));
  }
  // Each graph leaves a memory pool behind.
  c10::cuda::CUDACachingAllocator::emptyCache();
}

void run_benchmarks() {
  cudaDeviceProp properties{};
  if (const cudaError_t status = cudaGetDeviceProperties(&properties, 0); status != cudaSuccess) {
    std::printf("skipped: no usable GPU: %s\n", cudaGetErrorString(status));
    return;
  }
  const c10::cuda::CUDAStreamGuard side_stream(c10::cuda::getStreamFromPool());
  std::printf(
      "%s, %.0f GB/s. 16 bits is cuBLAS. The last two columns are of the time in a graph, and "
      "bandwidth counts the layer's stored bytes once.\n\n",
      properties.name, peak_bandwidth() / 1e9);
  std::printf("    in    out tokens bits  eager us  graph us speed-up bandwidth\n");
  for (const LayerSize& size : kSizes) {
    for (const int64_t tokens : {1, 4, 16, 64, 65, 512}) compare(size, tokens);
  }
}

}  // namespace
}  // namespace quip

int main() {
  try {
    quip::run_benchmarks();
  } catch (const std::exception& error) {
    std::fprintf(stderr, "%s\n", error.what());
    return 1;
  }
  return 0;
}
