// quip::linear beside float16, torch's int4 and a bare read, on the layers of Llama-2 7B and 70B.
// A case is named INPUTSxOUTPUTS/TOKENS/CONTENDER.
#include <ATen/ATen.h>
#include <ATen/cuda/CUDAGraph.h>
#include <c10/cuda/CUDAException.h>
#include <c10/cuda/CUDAStream.h>
#include <quip/ops.h>

#include "base/devices.h"
#include "base/message.h"
#include "bench/cuda/read.h"
#include "bench/harness.h"
#include "cli/layer_ring.h"
#include "format/random_state.h"
#include "ops/cuda/layers.h"

namespace quip::bench {
namespace {

using kernels::cuda::DeviceLimits;

struct Shape {
  int64_t inputs;
  int64_t outputs;
};

struct Contender {
  std::string name;
  std::function<cli::Layers(Shape)> layers;
  at::ScalarType type = at::kHalf;
  /// Otherwise the time includes the host's.
  bool in_graph = true;
};

at::Tensor random_values(at::IntArrayRef sizes, at::ScalarType type) {
  return at::randn(sizes, at::device(at::kCUDA).dtype(type));
}

at::Tensor random_bytes(at::IntArrayRef sizes) {
  return at::randint(256, sizes, at::device(at::kCUDA).dtype(at::kByte));
}

/// Of as many bytes as the codes at 2 bits.
cli::Layers bare_reads(Shape shape) {
  const int64_t bytes = shape.inputs * shape.outputs / 4;
  return {bytes, [=]() -> cli::Forward {
            return [=, codes = random_bytes({bytes}),
                    result = random_bytes({4})](const at::Tensor& /*input*/) {
              read_bytes(codes.data_ptr(), bytes, result.data_ptr(),
                         c10::cuda::getCurrentCUDAStream().stream());
              C10_CUDA_KERNEL_LAUNCH_CHECK();
              return result;
            };
          }};
}

cli::Layers float16_layers(Shape shape) {
  return {2 * shape.inputs * shape.outputs, [=]() -> cli::Forward {
            const at::Tensor weight = random_values({shape.outputs, shape.inputs}, at::kHalf);
            return [=](const at::Tensor& input) { return at::linear(input, weight); };
          }};
}

/// With the group size and tiling that torchao gives it by default.
cli::Layers int4_layers(Shape shape) {
  constexpr int64_t kGroup = 128;
  const int64_t weights = shape.inputs * shape.outputs;
  return {weights / 2 + weights / kGroup * 4, [=]() -> cli::Forward {
            const at::Tensor packed = at::_convert_weight_to_int4pack(
                random_bytes({shape.outputs, shape.inputs / 2}), /*innerKTiles=*/8);
            const at::Tensor scales_and_zeros =
                random_values({shape.inputs / kGroup, shape.outputs, 2}, at::kBFloat16);
            return [=](const at::Tensor& input) {
              return at::_weight_int4pack_mm(input, packed, kGroup, scales_and_zeros);
            };
          }};
}

using Run = std::function<at::Tensor(const at::Tensor&, const LayerState&)>;

at::Tensor run_operator(const at::Tensor& input, const LayerState& state) {
  return linear(input, state.tensors, state.header);
}

Contender quantized(const std::string& name, const Options& options,
                    const Run& run = run_operator) {
  return {name, [=](Shape shape) -> cli::Layers {
            const LayerState state = format::random_state(shape.inputs, shape.outputs, options);
            return {state.bytes(), [=]() -> cli::Forward {
                      const LayerState copy{moved_to(at::kCUDA, state.tensors), state.header};
                      return [=](const at::Tensor& input) { return run(input, copy); };
                    }};
          }};
}

/// For tuning: the plans are made for a device that differs from the real one.
Contender variant(const std::string& name, const Options& options, void (*change)(DeviceLimits&)) {
  return quantized(name, options, [=](const at::Tensor& input, const LayerState& state) {
    DeviceLimits limits = kernels::cuda::device_limits(c10::cuda::current_device());
    change(limits);
    return ops::cuda::run_linear({input, state.tensors, state.header},
                                 {limits, c10::cuda::getCurrentCUDAStream().stream()});
  });
}

void time_case(benchmark::State& state, const Contender& contender, Shape shape, int64_t tokens) {
  // The default stream cannot be captured.
  static const c10::cuda::CUDAStream stream = c10::cuda::getStreamFromPool();
  c10::cuda::setCurrentCUDAStream(stream);
  // Enough layers that each has left L2 before its next turn, as in a model.
  const cli::Layers layers = contender.layers(shape);
  const int64_t l2_bytes = kernels::cuda::device_limits(stream.device_index()).l2_bytes;
  cli::LayerRing ring(layers, layers.bytes + 4 * l2_bytes);
  const at::Tensor input = random_values({tokens, shape.inputs}, contender.type);

  // A lap is long enough to hide the start of its graph, and the wait for its end.
  const int64_t calls = ring.size() * (tokens > 64 ? 1 : kernels::ceil_div(256, ring.size()));
  const auto lap = [&] {
    for (int64_t i = 0; i < calls; ++i) ring.forward(input);
  };
  lap();  // cuBLAS cannot start during a capture.
  at::cuda::CUDAGraph graph;
  if (contender.in_graph) {
    graph.capture_begin();
    lap();
    graph.capture_end();
    graph.replay();
  }
  stream.synchronize();
  while (state.KeepRunningBatch(4 * calls)) {
    for (int i = 0; i < 4; ++i) contender.in_graph ? graph.replay() : lap();
    stream.synchronize();
  }
  state.SetBytesProcessed(state.iterations() * layers.bytes);
}

void add_cases(const Contender& contender, Shape shape,
               std::initializer_list<int64_t> token_counts) {
  for (const int64_t tokens : token_counts) {
    const auto run = [=](benchmark::State& state) {
      try {
        time_case(state, contender, shape, tokens);
      } catch (const std::exception& error) {
        state.SkipWithError(message_of(error).c_str());
      }
    };
    const std::string name =
        c10::str(shape.inputs, 'x', shape.outputs, '/', tokens, '/', contender.name);
    // One iteration is one batch of laps, so each case is set up once.
    benchmark::RegisterBenchmark(name.c_str(), run)
        ->Iterations(1)
        ->UseRealTime()
        ->Unit(benchmark::kMicrosecond);
  }
}

void add_cuda_benchmarks() {
  const Options usual = Options().codebook("trellis").bits(2);
  // In a model another library's kernel comes before a layer's, and lets nothing start early.
  const auto wait = [](DeviceLimits& limits) {
    limits.architecture = std::min(limits.architecture, 89);
  };
  const Contender quip = variant("quip", usual, wait);
  const Contender overlapped = quantized("overlapped", usual);
  const Contender int4{"int4", int4_layers, at::kBFloat16};
  const Contender variants[] = {
      variant("256 threads", usual, [](DeviceLimits& limits) { limits.threads_per_block = 256; }),
      variant("twice the blocks", usual, [](DeviceLimits& limits) { limits.multiprocessors *= 2; }),
      variant("a third of the prefetch", usual, [](DeviceLimits& limits) { limits.l2_bytes /= 3; }),
      variant("twice the prefetch", usual, [](DeviceLimits& limits) { limits.l2_bytes *= 2; })};
  constexpr Shape kSquare{4096, 4096};
  constexpr Shape kShapes[] = {kSquare,      {4096, 11008}, {11008, 4096}, {8192, 1024},
                               {8192, 8192}, {8192, 28672}, {28672, 8192}};
  for (const Shape shape : kShapes) {
    add_cases({"read", bare_reads}, shape, {1});
    for (const Contender& each : {Contender{"float16", float16_layers}, int4, quip, overlapped}) {
      add_cases(each, shape, {1, 16, 2048});
    }
  }
  // These show where the fused kernel should give way to the tensor cores.
  for (const Shape shape : {kSquare, {4096, 11008}}) {
    for (const Contender& each : {int4, quip}) add_cases(each, shape, {2, 4, 8, 64});
  }
  for (const Shape shape : {kSquare, {11008, 4096}, {8192, 8192}, {8192, 28672}}) {
    for (const Contender& each : variants) add_cases(each, shape, {1});
  }
  for (const auto& [name, options] : quip_contenders())
    add_cases(quantized(name, options), kSquare, {1});
  add_cases({"without a graph", overlapped.layers, overlapped.type, /*in_graph=*/false}, kSquare,
            {1});
}

}  // namespace
}  // namespace quip::bench

int main(int argc, char** argv) {
  return quip::bench::run(argc, argv, quip::bench::add_cuda_benchmarks);
}
