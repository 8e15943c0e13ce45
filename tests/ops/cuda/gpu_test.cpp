// The operators on a real GPU.
#include <ATen/ATen.h>
#include <ATen/cuda/CUDAGraph.h>
#include <c10/cuda/CUDACachingAllocator.h>
#include <c10/cuda/CUDAFunctions.h>
#include <c10/cuda/CUDAGuard.h>
#include <c10/cuda/CUDAStream.h>
#include <gtest/gtest.h>
#include <quip/linear.h>
#include <quip/ops.h>
#include <quip/quantize.h>

#include <functional>
#include <future>
#include <string>
#include <vector>

#include "base/dispatch.h"
#include "kernels/cuda/cuda.h"
#include "ops/cuda/layers.h"
#include "tests/kernels/cuda/cuda_shapes.h"
#include "tests/ops/stacks.h"

namespace quip::kernels::testing {
namespace {

constexpr int kFew = cuda::kMaxFusedTokens;
/// More than a small block of the product on the tensor cores holds.
constexpr int kMany = cuda::block_tokens(cuda::kSmallBlockRows) + 1;

class Gpu : public ::testing::Test {
 protected:
  void SetUp() override {
    int devices = 0;
    const cudaError_t status = cudaGetDeviceCount(&devices);
    if (status != cudaSuccess) GTEST_SKIP() << "no usable GPU: " << cudaGetErrorString(status);
    at::manual_seed(0);
  }

  static at::Tensor run(const at::Tensor& input, const LayerState& state) {
    return linear(input, state.tensors, state.header);
  }

  double error_of(const RandomLayer& layer, int64_t count, Scalar scalar) const {
    const Batch batch(layer.view(), scalar, random_inputs(layer.view(), count, 1));
    const at::Tensor input = input_of(batch, gpu_);
    const at::Tensor output = run(input, state_of(layer, gpu_));
    EXPECT_EQ(output.device(), input.device());
    EXPECT_EQ(output.scalar_type(), input.scalar_type());
    const cuda::Plan plan = cuda::plan_gemm(layer.view(), count, cuda::device_limits(0));
    return worst_error(output, reference(layer.view(), batch, activations_of(plan)));
  }

  static Activations default_activations() {
    return cuda::device_limits(0).architecture >= 80 ? Activations::kBFloat16 : Activations::kInt8;
  }

  at::Tensor random_input(int64_t count) const { return at::randn({count, 1000}).to(gpu_); }

  const at::Device gpu_{at::kCUDA, 0};
  const RandomLayer layer_{{1000, {2, 2, 16, 16}, 1500, {2, 3, 16, 16}, kAllParts}, 2, 1};
  /// As the default recipe makes them, so that a call is one launch.
  const RandomLayer square_{{1000, {4, 16, 16}, 1000, {}, kDefaultParts}, coding_at(5), 1};
};

double relative_error(const at::Tensor& actual, const at::Tensor& expected) {
  return ((actual.cpu() - expected.cpu()).norm() / expected.cpu().norm()).item<double>();
}

std::string message_of(const std::function<void()>& call) {
  try {
    call();
  } catch (const c10::Error& error) {
    return error.what_without_backtrace();
  }
  return "no error";
}

TEST_F(Gpu, LinearMatchesTheReference) {
  const auto test = [&](const Coding& coding) {
    for (const std::vector<Shape>& shapes : {small_shapes(), cuda_shapes(), model_shapes()}) {
      for (const Shape& shape : shapes) {
        const RandomLayer layer(shape, coding, coding.bits);
        SCOPED_TRACE(::testing::Message() << shape << ", " << coding);
        for (const Scalar scalar : kScalars) EXPECT_LE(error_of(layer, 1, scalar), 1);
        for (const int count : {2, 4, 5, kFew, kFew + 1, kMany}) {
          EXPECT_LE(error_of(layer, count, kScalars[(count + coding.bits) % 4]), 1)
              << count << " tokens";
        }
      }
    }
  };
  // On one thread, the reference would take over a minute.
  std::vector<std::future<void>> jobs;
  for (const Coding& coding : kCodings)
    jobs.push_back(std::async(std::launch::async, test, coding));
  for (std::future<void>& job : jobs) job.get();
}

TEST_F(Gpu, LinearMatchesTheReferenceAtFullSize) {
  const Shape shapes[] = {{4096, {16, 16, 16}, 11008, {43, 16, 16}, kAffineParts},
                          {11008, {43, 16, 16}, 4096, {}, kDefaultParts},
                          {28672, {8, 14, 16, 16}, 2200, {}, kDefaultParts},
                          {11008, {86, 128}, 4096, {64, 64}, kPermutations},
                          {262'144, {64, 64, 64}, 64, {4, 16}, kPermutations},
                          {64, {4, 16}, 262'144, {32, 32, 16, 16}, kAffineParts}};
  for (const Shape& shape : shapes) {
    const RandomLayer layer(shape, coding_at(shape.out_factors.empty() ? 5 : 0), 2);
    for (const int count : {1, 4, kFew + 1}) {
      EXPECT_LE(error_of(layer, count, Scalar::kFloat16), 1) << shape;
    }
  }
}

// The float64 reference would take minutes here. The first test compares small blocks with it.
TEST_F(Gpu, LargeBlocksGiveTheResultOfSmallOnes) {
  constexpr int kTokens = 4000;
  const at::Tensor input = random_input(kTokens);
  for (const Coding& coding : kCodings) {
    const RandomLayer layer({1000, {2, 2, 16, 16}, 8000, {}, kAffineParts | kZeroPoints}, coding,
                            3);
    ASSERT_EQ(cuda::plan_gemm(layer.view(), kTokens, cuda::device_limits(0)).product.grid.threads,
              cuda::kLargeBlockRows);
    const LayerState state = state_of(layer, gpu_);
    std::vector<at::Tensor> parts = input.split(50);
    for (at::Tensor& part : parts) part = run(part, state);
    EXPECT_TRUE(at::allclose(run(input, state), at::cat(parts), 1e-5, 1e-5)) << coding;
  }
}

TEST_F(Gpu, AFineCentreComesOffTheInputs) {
  const LayerState whole = state_of(layer_, gpu_);
  const at::Tensor half = whole.tensors[LayerState::kCentre] / 2;
  LayerState state = whole;
  state.tensors[LayerState::kCentre] = at::stack({half, half});
  for (const int count : {1, kMany}) {
    const at::Tensor input = random_input(count) + 100 * half;
    EXPECT_LT(relative_error(run(input, state), run(input, whole)), 0.02) << count;
  }
}

TEST_F(Gpu, AHeadsBandsAndItsLookUpMatchTheReference) {
  const Siblings bands({768, {3, 16, 16}, 0, {}, kDefaultParts | kOutScale},
                       {256, 128, 3008, 64, 640, 64, 64, 521}, /*are_bands=*/true);
  const LayerState state = state_of(bands, gpu_);
  for (const int count : {1, 3, kFew + 1}) {
    const Batch batch = bands.batch(count, kScalars[count % 4]);
    EXPECT_LE(worst_error(run(input_of(batch, gpu_), state),
                          bands.expected(batch, default_activations())),
              1)
        << count;
  }
  const at::Tensor indices = at::randperm(state.out_features(), at::kLong);
  const at::Tensor rows = quip::embedding(indices.to(gpu_), state.tensors, state.header).cpu();
  const at::Tensor weight = dequantize(state_of(bands, at::kCPU).tensors, state.header);
  EXPECT_TRUE(at::allclose(rows, weight.index_select(0, indices), 1e-5, 1e-5));
}

TEST_F(Gpu, AStackMatchesTheReference) {
  size_t turn = 0;
  for (const Shape& shape : {square_.shape, layer_.shape, Shape{33, {}, 47, {}, kAffineParts}}) {
    const RandomExperts stack(shape, gpu_);
    const auto gather = [&](const at::Tensor& input, const at::Tensor& experts) {
      return gather_linear(input, experts, stack.state.tensors, stack.state.header);
    };
    const cuda::Plan plan = cuda::plan_gemm(stack.layers[0].view(), 1, cuda::device_limits(0));
    // The last count is sorted on the host.
    for (const int64_t tokens : {1, 20, 150}) {
      for (const bool is_shared : {true, false}) {
        EXPECT_LE(
            stack.error_of(tokens, is_shared, kScalars[++turn % 4], activations_of(plan), gather),
            1)
            << shape << ", " << tokens << " tokens";
      }
    }
  }
}

TEST_F(Gpu, SiblingsMatchTheReference) {
  const Siblings siblings({2048, {8, 16, 16}, 0, {}, kDefaultParts}, {2048, 500, 512},
                          /*are_bands=*/false);
  std::vector<LayerState> layers;
  layers.reserve(siblings.layers.size());
  for (const RandomLayer& layer : siblings.layers) layers.push_back(state_of(layer, gpu_));
  const JoinedStates joined(layers);
  const auto together = find_operator<at::Tensor(const at::Tensor&, at::TensorList, at::IntArrayRef,
                                                 at::IntArrayRef)>("quip::_linear_siblings");
  for (const int count : {1, 3, kFew + 1}) {
    const Batch batch = siblings.batch(count, Scalar::kFloat16);
    const at::Tensor output =
        together.call(input_of(batch, gpu_), joined.states, joined.headers, joined.header_sizes);
    EXPECT_LE(worst_error(output, siblings.expected(batch, default_activations())), 1) << count;
  }
}

// Each layer reads what the one before wrote, in memory that the one before that read. In a graph
// no host delays a launch, so one that starts early would meet stale values here.
TEST_F(Gpu, AChainOfLaunchesThatStartEarlyGivesTheBitsOfOneThatWaits) {
  const c10::cuda::CUDAStreamGuard guard(c10::cuda::getStreamFromPool());
  const LayerState state = state_of(square_, gpu_);
  for (const int count : {1, kMany}) {
    const at::Tensor input = random_input(count);
    const auto chain = [&](bool waits) {
      at::Tensor values = input;
      for (int i = 0; i < 40; ++i) {
        values = run(values, state);
        if (waits) c10::cuda::device_synchronize();
      }
      return values;
    };
    const at::Tensor expected = chain(/*waits=*/true);
    at::cuda::CUDAGraph graph;
    graph.capture_begin();
    const at::Tensor output = chain(/*waits=*/false);
    graph.capture_end();
    for (int replay = 0; replay < 50; ++replay) {
      graph.replay();
      ASSERT_TRUE(at::equal(output, expected)) << count << " tokens, replay " << replay;
    }
  }
}

TEST_F(Gpu, ViewsGiveTheResultOfCopies) {
  const LayerState state = state_of(layer_, gpu_);
  LayerState offset = state;
  for (at::Tensor& tensor : offset.tensors) {
    const at::Tensor room = at::empty({tensor.numel() + 1}, tensor.options());
    tensor = room.slice(0, 1).view(tensor.sizes()).copy_(tensor);
  }
  for (const int count : {0, 1, 3, kMany}) {
    const at::Tensor input = at::randn({1000, 2, count}).to(gpu_).transpose(0, 2);
    EXPECT_TRUE(at::allclose(run(input, offset), run(input.contiguous(), state), 1e-3, 1e-3));
  }
}

TEST_F(Gpu, TensorsOnDifferentDevicesAreRefused) {
  const LayerState there = state_of(layer_, gpu_);
  LayerState here = state_of(layer_, at::kCPU);
  const at::Tensor input = random_input(1);
  EXPECT_EQ(message_of([&] { run(input.cpu(), there); }),
            "quip: input must be on the device of codes, cuda:0, got cpu");
  EXPECT_EQ(message_of([&] { run(input, here); }),
            "quip: input must be on the device of codes, cpu, got cuda:0");
  here.tensors[LayerState::kBias] = at::empty({0}, input.options());
  EXPECT_EQ(message_of([&] { run(input.cpu(), here); }),
            "quip: out_bias must be on the device of input, cpu, got cuda:0");
}

TEST_F(Gpu, TheCurrentDeviceDoesNotMatter) {
  if (c10::cuda::device_count() < 2) GTEST_SKIP() << "needs two GPUs";
  const at::Device other(at::kCUDA, 1);
  const Batch batch(layer_.view(), Scalar::kFloat32, random_inputs(layer_.view(), 1, 3));
  EXPECT_LE(worst_error(run(input_of(batch, other), state_of(layer_, other)),
                        reference(layer_.view(), batch)),
            1);
  EXPECT_EQ(c10::cuda::current_device(), 0);
}

// Each input is made on its stream behind a slow product, so a launch on another would read junk.
TEST_F(Gpu, TwoSideStreamsAtOnceGiveTheEagerResult) {
  const LayerState state = state_of(layer_, gpu_);
  const at::Tensor slow = at::ones({2048, 2048}, gpu_);
  const at::Tensor inputs[] = {random_input(1), random_input(kMany)};
  const at::Tensor expected[] = {run(inputs[0], state), run(inputs[1], state)};
  const c10::cuda::CUDAStream streams[] = {c10::cuda::getStreamFromPool(),
                                           c10::cuda::getStreamFromPool()};
  c10::cuda::device_synchronize();
  std::vector<at::Tensor> outputs;
  for (int i = 0; i < 400; ++i) {
    const c10::cuda::CUDAStreamGuard guard(streams[i % 2]);
    if (i < 2) at::mm(slow, slow);
    outputs.push_back(run(inputs[i % 2].clone(), state));
  }
  c10::cuda::device_synchronize();
  for (size_t i = 0; i < outputs.size(); ++i) ASSERT_TRUE(at::equal(outputs[i], expected[i % 2]));
}

// Capture also fails if anything waits for the device.
TEST_F(Gpu, AReplayedGraphGivesTheEagerResult) {
  const c10::cuda::CUDAStreamGuard guard(c10::cuda::getStreamFromPool());
  const LayerState state = state_of(layer_, gpu_);
  for (const int count : {1, kMany}) {
    const at::Tensor input = random_input(count);
    run(input, state);  // loads the kernels outside the capture
    at::cuda::CUDAGraph graph;
    graph.capture_begin();
    const at::Tensor output = run(input, state);
    graph.capture_end();
    for (int replay = 0; replay < 3; ++replay) {
      input.copy_(random_input(count));
      graph.replay();
      EXPECT_TRUE(at::equal(output, run(input, state))) << count << " tokens";
    }
  }
}

TEST_F(Gpu, NoMemoryIsHeldBetweenCalls) {
  const auto allocated = [] {
    return c10::cuda::CUDACachingAllocator::getDeviceStats(0).allocated_bytes[0].current;
  };
  const LayerState state = state_of(layer_, gpu_);
  const int64_t before = allocated();
  for (const int count : {1, kMany}) run(random_input(count), state);
  EXPECT_EQ(allocated(), before);
}

TEST_F(Gpu, PackingMatchesTheCpus) {
  for (const int bits : {2, 3, 4, 6, 8}) {
    const at::Tensor codes = at::randint(1 << bits, {515, 251}, at::kByte).t();
    const at::Tensor packed = quip::pack(codes.to(gpu_), bits);
    EXPECT_TRUE(at::equal(packed.cpu(), quip::pack(codes, bits)));
    EXPECT_TRUE(at::equal(quip::unpack(packed, 251, 515).cpu(), codes));
  }
}

TEST_F(Gpu, TheOperatorsMadeOfATenMatchTheCpus) {
  const at::Tensor x = at::randn({5, 60});
  const at::Tensor order = at::randperm(60, at::kLong);
  const at::Tensor a = at::randn({6, 6});
  const at::Tensor b = at::randn({10, 10});
  EXPECT_LT(relative_error(quip::kronecker(x.to(gpu_), {a.to(gpu_), b.to(gpu_)}, order.to(gpu_)),
                           quip::kronecker(x, {a, b}, order)),
            1e-5);

  const at::Tensor indices = at::randint(131, {2, 9}, at::kLong);
  for (const RandomLayer& layer : {layer_, RandomLayer({96, {3, 32}, 131, {}, kCentre}, 4, 4)}) {
    const LayerState there = state_of(layer, gpu_);
    const LayerState here = state_of(layer, at::kCPU);
    EXPECT_LT(relative_error(dequantize(there.tensors, there.header),
                             dequantize(here.tensors, here.header)),
              1e-5);
    EXPECT_LT(relative_error(quip::embedding(indices.to(gpu_), there.tensors, there.header),
                             quip::embedding(indices, here.tensors, here.header)),
              1e-5);
  }
}

TEST_F(Gpu, LdlqGivesTheCpusCodes) {
  const at::Tensor samples = at::randn({600, 300}, at::kDouble);
  const at::Tensor hessian = at::mm(samples.t(), samples);
  for (const int bits : {2, 3, 4, 6, 8}) {
    const at::Tensor weight = at::rand({70, 300}, at::kDouble) * ((1 << bits) - 1);
    EXPECT_TRUE(at::equal(ldlq(weight.to(gpu_), hessian.to(gpu_), bits).cpu(),
                          ldlq(weight, hessian, bits)));
  }
}

TEST_F(Gpu, TooWideABlockOfColumnsIsRefused) {
  const at::Tensor square = at::zeros({257, 257}, gpu_);
  const auto round_columns =
      find_operator<void(const at::Tensor&, const at::Tensor&, const at::Tensor&, int64_t)>(
          "quip::_round_columns");
  EXPECT_EQ(message_of([&] { round_columns.call(square, square, square, 2); }),
            "quip: on CUDA, target must hold at most 256 columns, got 257");
}

struct Network : torch::nn::Module {
  QuIPLinear first = register_module("first", QuIPLinear(200, 300));
  QuIPLinear second = register_module("second", QuIPLinear(300, 60));

  at::Tensor forward(const at::Tensor& input) { return second(first(input).relu()); }
};

TEST_F(Gpu, AModelIsQuantizedOnTheGpuAndMovesBothWays) {
  const at::NoGradGuard no_grad;
  for (const char* recipe : {"default", "paper"}) {
    Network network;
    network.to(gpu_);
    const std::vector<at::Tensor> batches = {at::randn({512, 200}).to(gpu_),
                                             at::randn({512, 200}).to(gpu_)};
    const at::Tensor input = at::randn({3, 200}).to(gpu_);
    const at::Tensor dense = network.forward(input);
    quantize(
        network, batches, [&](const at::Tensor& batch) { return network.forward(batch); },
        Options().bits(4).recipe(recipe));
    ASSERT_TRUE(network.first->is_quantized() && network.second->is_quantized());
    const at::Tensor output = network.forward(input);
    EXPECT_LT(relative_error(output, dense), 0.3) << recipe;

    network.to(at::kCPU);
    EXPECT_LT(relative_error(network.forward(input.cpu()), output), 0.05) << recipe;
    network.to(gpu_);
    EXPECT_TRUE(at::equal(network.forward(input), output)) << recipe;
  }
}

TEST_F(Gpu, AModelOnTheCpuIsQuantizedThereInMemoryThatDoesNotGrowWithTheBatches) {
  const at::NoGradGuard no_grad;
  random_input(1);  // Starts torch's allocator.
  const auto peak_bytes = [](size_t batch_count) {
    Network network;
    std::vector<at::Tensor> batches(batch_count);
    for (at::Tensor& batch : batches) batch = at::randn({512, 200});
    const at::Tensor dense = network.forward(batches[0]);
    c10::cuda::CUDACachingAllocator::resetPeakStats(0);
    quantize(
        network, batches, [&](const at::Tensor& batch) { return network.forward(batch); },
        Options().bits(4).device("cuda"));
    EXPECT_LT(relative_error(network.forward(batches[0]), dense), 0.15);
    return c10::cuda::CUDACachingAllocator::getDeviceStats(0).allocated_bytes[0].peak;
  };
  const int64_t with_few = peak_bytes(4);
  EXPECT_GT(with_few, 0);
  EXPECT_LT(peak_bytes(64), 2 * with_few);
}

// Each batch has threads of its own, and torch keeps a cuBLAS handle for each outside its
// allocator.
TEST_F(Gpu, ManyBatchesLeaveLittleMemoryInUseOutsideTorchsAllocator) {
  const at::NoGradGuard no_grad;
  const auto used_after = [](size_t batch_count) {
    Network network;
    std::vector<at::Tensor> batches(batch_count);
    for (at::Tensor& batch : batches) batch = at::randn({64, 200});
    quantize(
        network, batches, [&](const at::Tensor& batch) { return network.forward(batch); },
        Options().bits(4).device("cuda"));
    c10::cuda::CUDACachingAllocator::emptyCache();
    size_t free = 0;
    size_t total = 0;
    EXPECT_EQ(cudaMemGetInfo(&free, &total), cudaSuccess);
    return static_cast<int64_t>(total - free) >> 20;
  };
  const int64_t with_few = used_after(4);
  EXPECT_LT(used_after(128) - with_few, 1024) << "MiB";
}

}  // namespace
}  // namespace quip::kernels::testing
