// Which inputs each layer is quantized from.
#include "model/calibration/lockstep.h"

#include <ATen/Parallel.h>
#include <malloc.h>

#include <filesystem>
#include <thread>

#include "format/random_state.h"
#include "tests/model/three_sites.h"

namespace quip::testing {
namespace {

/// How far the layer's centre is from the direction of `mean`.
double centre_error(const QuIPLinear& layer, const at::Tensor& mean) {
  const at::Tensor centre = layer->state().tensors[LayerState::kCentre].to(at::kFloat);
  return relative_error(centre / centre.norm(), mean / mean.norm());
}

/// Each site is given a random state as soon as the lockstep reaches it.
struct LockstepTest : ThreeSites {
  at::Tensor quantized(size_t site, const at::Tensor& x) const {
    const LayerState state = states[site].value_or(LayerState());
    return quip::linear(x, state.tensors, state.header);
  }

  void run_all() {
    const model::Survey found = survey();
    const Job job{Options()};
    model::Lockstep lockstep(subject, found, job, states, {0, 1, 2});
    while (const std::optional<size_t> site = lockstep.advance()) {
      order.push_back(*site);
      inputs[*site] = lockstep.inputs().value_or(rounding::Moments());
      states[*site] = format::random_state(kWidth, kWidth, {});
    }
  }

  model::States states = model::States(3);
  std::vector<size_t> order;
  std::map<size_t, rounding::Moments> inputs;
};

TEST_F(LockstepTest, ALayerSeesTheQuantizedPrefixAndItsDriftFromTheDenseOne) {
  int runs = 0;
  subject.run = [&](size_t batch) { return ++runs, call(2, call(1, call(0, batches[batch]))); };
  run_all();
  const at::Tensor x = at::cat(batches);
  const at::Tensor prefix = quantized(1, quantized(0, x));
  const at::Tensor dense =
      at::linear(at::linear(x, subject.sites[0].held.weight), subject.sites[1].held.weight);
  EXPECT_LT(relative_error(inputs[2].covariance, at::cov(prefix.t(), 0)), 1e-5);
  EXPECT_LT(relative_error(inputs[2].mean_drift, (dense - prefix).mean(0)), 1e-5);
  EXPECT_EQ(runs, 3 * batches.size());
}

TEST_F(LockstepTest, ALayerWaitsForBatchesOnALongerBranch) {
  const auto before_last = [&](size_t batch, const auto& layer) {
    return batch % 2 == 0 ? batches[batch] : layer(1, layer(2, batches[batch]));
  };
  subject.run = [&](size_t batch) { return call(0, before_last(batch, call)); };
  run_all();
  EXPECT_THAT(order, ::testing::ElementsAre(2, 1, 0));
  std::vector<at::Tensor> expected;
  expected.reserve(batches.size());
  for (size_t batch = 0; batch < batches.size(); ++batch) {
    expected.push_back(
        before_last(batch, [&](size_t site, const at::Tensor& x) { return quantized(site, x); }));
  }
  EXPECT_LT(worst(inputs[0].mean, at::cat(expected).mean(0)), 1e-4);
}

TEST_F(LockstepTest, SiblingsShareMomentsUnlessTheirInputWasWrittenTo) {
  subject.run = [&](size_t batch) {
    const at::Tensor x = batches[batch].clone();
    return call(0, x), call(1, x), call(2, x.add_(1));
  };
  run_all();
  EXPECT_TRUE(inputs[1].covariance.is_same(inputs[0].covariance));
  EXPECT_LT(worst(inputs[2].mean, inputs[0].mean + 1), 1e-5);
}

TEST_F(LockstepTest, PaddingStaysOut) {
  subject.masks.assign(batches.size(), model::Masks(at::arange(50).view({5, 10}) < 20));
  subject.run = [&](size_t batch) { return call(0, batches[batch].view({5, 10, kWidth})); };
  run_all();
  EXPECT_LT(worst(inputs[0].mean, at::stack(batches).slice(1, 0, 20).flatten(0, 1).mean(0)), 1e-5);
}

using Calibration = Seeded;

TEST_F(Calibration, ALayerCalledTwiceIsQuantizedOnceFromBothInputs) {
  Net net(1);
  net.register_module("again", net.layers[0]);
  const at::Tensor x = at::randn({200, kWidth}) + 4 * at::randn({kWidth});
  const Report report = quantize(
      net, x.chunk(2),
      [&](const at::Tensor& batch) { return net.layers[0](batch) + net.layers[0](batch + 8); },
      quiet());
  EXPECT_EQ(report.layers.size(), 1);
  EXPECT_LT(centre_error(net.layers[0], x.mean(0) + 4), 0.005);
}

TEST_F(Calibration, AForwardThatKeepsStateGetsTheDenseInputsAndANote) {
  Net net(2);
  at::Tensor kept;
  const std::vector<at::Tensor> batches = {at::randn({50, kWidth}) + 8 * at::randn({kWidth}),
                                           at::randn({50, kWidth}) + 8};
  const Report report = quantize(
      net, batches,
      [&](const at::Tensor& x) {
        kept = x;
        net.layers[0](x);
        return net.layers[1](kept);
      },
      quiet());
  ASSERT_EQ(report.notes.size(), 1);
  EXPECT_THAT(report.notes[0], HasSubstr("the forward is random or keeps state"));
  EXPECT_LT(centre_error(net.layers[1], at::cat(batches).mean(0)), 0.005);
}

TEST_F(Calibration, AnExceptionInOneBatchUnwindsAll) {
  Net net(2);
  const auto alive = std::make_shared<int>();
  int runs = 0;
  const auto forward = [&](const at::Tensor& x) {
    const std::vector<std::shared_ptr<int>> on_the_stack = {alive};
    if (++runs > 6) throw std::domain_error("out of luck");
    return net.forward(x);
  };
  EXPECT_ERROR(quantize(net, some_batches(), forward, quiet()), "out of luck");
  EXPECT_EQ(alive.use_count(), 1);
  EXPECT_TRUE(net.is_dense());
}

/// Quantizes a model whose first forward in lockstep calls `mishap`, and whose others work.
Report with_mishap(const std::function<void(Net&, const at::Tensor&)>& mishap) {
  Net net(2);
  const std::thread::id caller = std::this_thread::get_id();
  bool happened = false;
  const auto forward = [&](const at::Tensor& x) {
    if (std::this_thread::get_id() != caller && !std::exchange(happened, true)) mishap(net, x);
    // Called twice, the first layer is quantized before the lockstep begins.
    return net.layers[1](net.layers[0](net.layers[0](x)));
  };
  return quantize(net, some_batches(), forward, quiet());
}

TEST_F(Calibration, AModelsOwnErrorInLockstepBecomesANote) {
  const Report report = with_mishap([](Net&, const at::Tensor&) { TORCH_CHECK(false, "no luck"); });
  EXPECT_THAT(report.notes, ::testing::ElementsAre(HasSubstr("beside the others (no luck)")));
}

TEST_F(Calibration, LackOfMemoryInLockstepIsAnError) {
  EXPECT_ERROR(with_mishap([](Net&, const at::Tensor&) { throw std::bad_alloc(); }), "bad_alloc");
  EXPECT_ERROR(with_mishap([](Net&, const at::Tensor&) { at::empty({int64_t{1} << 58}); }),
               "DefaultCPUAllocator");
}

TEST_F(Calibration, AnErrorOfAQuantizedLayerInLockstepIsAnErrorEvenIfTheModelCatchesIt) {
  const auto too_narrow = [](Net& net, const at::Tensor& x) { net.layers[0](x.slice(1, 0, 5)); };
  const std::string message = "the last dimension of input must be 32";
  EXPECT_ERROR(with_mishap(too_narrow), message);
  EXPECT_ERROR(
      with_mishap([&](Net& net, const at::Tensor& x) { error_of([&] { too_narrow(net, x); }); }),
      message);
}

TEST_F(Calibration, BatchesPastTheLockstepsLimitGetTheDenseInputsAndANote) {
  Net net(2);
  const Report report = net.quantize(at::randn({1025, kWidth}).unbind());
  EXPECT_EQ(report.quantized().layers, 2);
  EXPECT_THAT(report.notes,
              ::testing::ElementsAre(HasSubstr("there are 1025 batches, and at most 1024")));
}

#ifdef __GLIBC__
TEST_F(Calibration, MemoryAndThreadsStayWithinTheDocumentedBound) {
  constexpr int64_t kWide = 256;
  constexpr int64_t kTokens = 64;
  const auto heap = [] { return static_cast<int64_t>(mallinfo2().uordblks + mallinfo2().hblkhd); };
  const auto threads = [] {
    return std::distance(std::filesystem::directory_iterator("/proc/self/task"), {});
  };
  for (const auto& [batches, depth] : {std::pair{8, 4}, {8, 32}, {512, 4}}) {
    Net net(depth, kWide);
    const std::vector<at::Tensor> inputs = at::randn({batches, kTokens, kWide}).unbind();
    const int64_t heap_before = heap();
    const int64_t threads_before = threads();
    int64_t most_heap = 0;
    int64_t most_threads = 0;
    net.quantize(inputs, Options().progress([&](const Progress&) {
      most_heap = std::max(most_heap, heap() - heap_before);
      most_threads = std::max(most_threads, threads() - threads_before);
    }));
    const int64_t live_activations = 2 * batches * kTokens * kWide * 4;
    const int64_t matrices = 12 * kWide * kWide * 4;
    const int64_t per_thread = 64 << 10;
    EXPECT_LE(most_heap, live_activations + matrices + 2 * batches * per_thread + (16 << 20))
        << batches << " batches, " << depth << " layers";
    EXPECT_LE(most_threads, 2 * batches + 2 * at::get_num_threads());
  }
}
#endif

}  // namespace
}  // namespace quip::testing
