#include <ATen/ATen.h>
#include <ATen/Parallel.h>
#include <c10/core/InferenceMode.h>
#include <quip/ops.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <cstdio>

#include "cli/commands.h"
#include "cli/layer_ring.h"
#include "rounding/method.h"

namespace quip::cli {
namespace {

void check_size(const char* flag, int64_t value, int64_t most) {
  TORCH_CHECK_VALUE(value >= 1 && value <= most, "quip: ", flag, " must be from 1 to ", most,
                    ", got ", value);
}

/// Several times the last-level cache.
int64_t cold_ring_bytes() {
  int64_t cache = 0;
#ifdef _SC_LEVEL3_CACHE_SIZE
  cache = sysconf(_SC_LEVEL3_CACHE_SIZE);
#endif
  return std::max<int64_t>(4 * cache, int64_t{128} << 20);
}

/// The median seconds per call of each ring. The rings take turns of at least 5 ms, so that a noisy
/// moment of the machine slows both alike.
std::array<double, 2> time_in_turns(std::array<LayerRing, 2> rings, const at::Tensor& input) {
  using Clock = std::chrono::steady_clock;
  std::array<std::vector<double>, 2> times;
  const auto end = Clock::now() + std::chrono::milliseconds(1800);
  do {
    for (size_t i = 0; i < rings.size(); ++i) {
      const auto end_of_turn = Clock::now() + std::chrono::milliseconds(5);
      do {
        const auto start = Clock::now();
        rings[i].forward(input);
        times[i].push_back(std::chrono::duration<double>(Clock::now() - start).count());
      } while (Clock::now() < end_of_turn);
    }
  } while (Clock::now() < end);
  for (std::vector<double>& calls : times) std::ranges::sort(calls);
  return {times[0][(times[0].size() - 1) / 2], times[1][(times[1].size() - 1) / 2]};
}

}  // namespace

void run_bench(const BenchArguments& arguments) {
  const auto& [in_features, out_features, batch, bits] = arguments;
  constexpr int64_t kMostWeights = int64_t{1} << 30;
  check_size("--in", in_features, rounding::kMaxInFeatures);
  check_size("--out", out_features, std::min(int64_t{1} << 20, kMostWeights / in_features));
  check_size("--batch", batch, kMostWeights / 4 / std::max(in_features, out_features));
  Options options;
  options.bits(static_cast<double>(bits)).validate();
  const std::string kernel_name = kernel();

  const Layers dense = dense_layers(in_features, out_features, at::kFloat);
  const Layers quantized = quantized_layers(in_features, out_features, options);
  const c10::InferenceMode inference;
  const auto [dense_seconds, quantized_seconds] =
      time_in_turns({LayerRing(dense, cold_ring_bytes()), LayerRing(quantized, cold_ring_bytes())},
                    at::randn({batch, in_features}));

  const double weights = static_cast<double>(in_features) * static_cast<double>(out_features);
  const auto print_row = [&](const std::string& name, const Layers& layers, double seconds) {
    const auto bytes = static_cast<double>(layers.bytes);
    std::printf("%-20s %12.1f %13.2f %14.1f\n", name.c_str(), 1e6 * seconds, 8 * bytes / weights,
                bytes / seconds / 1e9);
  };
  std::puts(c10::str(in_features, " -> ", out_features, ", batch ", batch, ", threads ",
                     at::get_num_threads(), ", kernel ", kernel_name, ", weights out of cache")
                .c_str());
  std::printf("%-20s %12s %13s %14s\n", "", "median us", "bits/weight", "weights GB/s");
  print_row("nn::Linear float32", dense, dense_seconds);
  print_row(c10::str("QuIPLinear ", bits, " bits"), quantized, quantized_seconds);
  std::printf("speed-up: %.1fx\n", dense_seconds / quantized_seconds);
}

}  // namespace quip::cli
