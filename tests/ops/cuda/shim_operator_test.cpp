// The CUDA operator's own code on CPU tensors, with the shim for its kernels.
#include <gtest/gtest.h>

#include "ops/cuda/layers.h"
#include "ops/embedding.h"
#include "rounding/rotation.h"
#include "tests/kernels/cuda/cuda_shapes.h"
#include "tests/kernels/cuda/plan_checks.h"
#include "tests/kernels/cuda/shim.h"
#include "tests/ops/stacks.h"

namespace quip::kernels::testing {
namespace {

class ShimOperator : public ::testing::Test {
 protected:
  at::Tensor linear(const at::Tensor& input, const LayerState& state) {
    cuda::shim::device() = {};
    return ops::cuda::run_linear({input, state.tensors, state.header}, device_);
  }

  double error_of(const RandomLayer& layer, int64_t count, Scalar scalar) {
    const Batch batch(layer.view(), scalar, random_inputs(layer.view(), count, 2));
    return worst_error(linear(input_of(batch, at::kCPU), state_of(layer, at::kCPU)),
                       reference(layer.view(), batch));
  }

  static constexpr int kMany = cuda::kMaxFusedTokens + 1;
  const Shape shape_{60, {4, 16}, 70, {5, 16}, kAffineParts};
  ops::cuda::Device device_{cuda::shim::Device().limits};
};

TEST_F(ShimOperator, FewTokensTakeAtMostTwoLaunchesAndManyThree) {
  size_t turn = 0;
  for (const Shape& shape : small_shapes()) {
    const RandomLayer layer(shape, coding_at(++turn), 1);
    EXPECT_LE(error_of(layer, 2, kScalars[turn % 4]), 1) << shape;
    EXPECT_EQ(cuda::shim::device().launches, layer.view().mixes_outputs() ? 2 : 1);
    EXPECT_LE(error_of(layer, kMany, kScalars[turn % 4]), 1) << shape;
    EXPECT_TRUE(cuda::shim::device().launches == 2 || cuda::shim::device().launches == 3);
  }
}

TEST_F(ShimOperator, AStacksSlotsAreOneLaunch) {
  size_t turn = 0;
  for (const Shape& shape :
       {Shape{60, {4, 16}, 70, {}, kDefaultParts}, Shape{33, {}, 47, {}, kAffineParts}}) {
    const RandomExperts stack(shape, at::kCPU);
    const auto run = [&](const at::Tensor& input, const at::Tensor& experts) {
      cuda::shim::device() = {};
      return ops::cuda::run_gather(input, experts, stack.state.tensors, stack.state.header, device_,
                                   /*may_wait=*/false);
    };
    const Activations activations =
        activations_of(cuda::plan_gemm(stack.layers[0].view(), 1, device_.limits));
    // With one token and many multiprocessors, several blocks share a slot's rows.
    for (const int64_t tokens : {1, 4}) {
      device_.limits.multiprocessors = tokens == 1 ? 9 : 2;
      for (const bool is_shared : {true, false}) {
        EXPECT_LE(stack.error_of(tokens, is_shared, kScalars[++turn % 4], activations, run), 1)
            << shape;
        EXPECT_EQ(cuda::shim::device().launches, 1);
      }
    }
  }
}

TEST_F(ShimOperator, ALayerThatTheFusedKernelRefusesRunsOnTheTensorCores) {
  const RandomLayer layer({9000, {90, 100}, 20, {}, kAffineParts}, 2, 3);
  ASSERT_FALSE(cuda::plan_fused(std::array{layer.view()}, 1, device_.limits));
  EXPECT_LE(error_of(layer, 1, Scalar::kFloat16), 1);
}

TEST_F(ShimOperator, AHeadsBandsAreOneLaunchAndSoIsItsLookUp) {
  const Siblings bands({100, {7, 16}, 0, {}, kAffineParts}, {64, 128, 64, 21}, /*are_bands=*/true);
  const LayerState state = state_of(bands, at::kCPU);
  for (const int count : {kMany, 1}) {
    const Batch batch = bands.batch(count, Scalar::kFloat16);
    EXPECT_LE(worst_error(linear(input_of(batch, at::kCPU), state),
                          bands.expected(batch, Activations::kBFloat16)),
              1);
  }
  EXPECT_EQ(cuda::shim::device().launches, 1);

  const at::Tensor indices = at::tensor({276, 0, 63, 64, 200, 256}, at::kInt).view({2, 3}).t();
  const at::Tensor rows = ops::cuda::run_look_up({state.tensors, state.header}, indices, device_);
  EXPECT_TRUE(
      at::allclose(rows, ops::embedding_unfused(indices, state.tensors, state.header), 1e-5, 1e-5));
  EXPECT_EQ(cuda::shim::device().launches, 2);
}

TEST_F(ShimOperator, SiblingsGiveTheirOwnBitsSideBySideAndShareWhatLaunchesTheyCan) {
  const Shape plain{60, {4, 16}, 33, {}, kDefaultParts};
  std::vector<LayerState> layers;
  for (const Shape& shape : {plain, plain, shape_, plain, plain, plain}) {
    layers.push_back(
        state_of(RandomLayer(shape, coding_at(layers.size()), layers.size()), at::kCPU));
  }
  const JoinedStates joined(layers);
  for (const int count : {kMany, 1}) {
    const at::Tensor input = at::arange(60 * count, at::kFloat).cos().view({count, 60});
    std::vector<at::Tensor> apart;
    apart.reserve(layers.size());
    for (const LayerState& layer : layers) apart.push_back(linear(input, layer));
    cuda::shim::device() = {};
    const ops::LinearCall call(input, joined.states, joined.headers, joined.header_sizes);
    EXPECT_TRUE(ops::cuda::run_linear(call, device_).equal(at::cat(apart, 1))) << count;
  }
  EXPECT_EQ(cuda::shim::device().launches, 1 + 2 + 1);
}

TEST_F(ShimOperator, ViewsGiveTheResultOfCopies) {
  const LayerState state = state_of(RandomLayer(shape_, 2, 6), at::kCPU);
  LayerState offset = state;
  for (at::Tensor& tensor : offset.tensors) {
    const at::Tensor room = at::empty({tensor.numel() + 1}, tensor.options());
    tensor = room.slice(0, 1).view(tensor.sizes()).copy_(tensor);
  }
  for (const int count : {0, 1, kMany}) {
    const at::Tensor input = at::arange(60 * 2 * count, at::kFloat).cos().view({60, 2, count});
    const at::Tensor output = linear(input.transpose(0, 2), offset);
    EXPECT_EQ(output.sizes(), at::IntArrayRef({count, 2, 70}));
    EXPECT_TRUE(output.is_contiguous());
    EXPECT_TRUE(at::allclose(output, linear(input.transpose(0, 2).contiguous(), state)));
  }
  const at::Tensor unaligned = at::arange(61, at::kFloat).slice(0, 1);
  EXPECT_TRUE(linear(unaligned, state).equal(linear(unaligned.clone(), state)));
}

TEST(Plan, TheDefaultRecipeIsFusedAndRotatedOnTheTensorCoresUpToLlamasWidestInput) {
  for (int64_t features = 4; features <= 28'672; features += 4) {
    const Rotation input = rotation_of(features, rounding::factor_sizes(features, Factors::kFlat));
    const Layer layer = layer_of(input, rotation_of(8192, {}));
    const auto plan = cuda::plan_fused({&layer, 1}, 1, kArchitectures[4].limits());
    ASSERT_TRUE(plan && plan->input.storage == cuda::Storage::kBFloat16) << features;
  }
}

TEST(Plan, IsValidForEveryWidthUnderEveryRecipe) {
  for (const Factors kind : {Factors::kFlat, Factors::kRandom, Factors::kNone}) {
    const Rotation usual = rotation_of(4096, rounding::factor_sizes(4096, kind));
    std::vector<int64_t> previous;
    for (int64_t features = 1; features <= 262'144; ++features) {
      const std::vector<int64_t> sizes = rounding::factor_sizes(features, kind);
      // A plan depends on the factors, and not on how much of their product is padding.
      if (!sizes.empty() && sizes == std::exchange(previous, sizes)) continue;
      const Rotation side = rotation_of(features, sizes);
      const Layer layers[] = {layer_of(side, usual), layer_of(usual, side), layer_of(side, side),
                              layer_of(side, rotation_of(features, {}))};
      for (const Architecture& device : kArchitectures) {
        // Without factors each width is a new plan, so the sixteen cases take turns.
        for (int i = 0; i < (sizes.empty() ? 1 : 16); ++i) {
          const Layer& layer = layers[(features + i) / 4 % 4];
          const int tokens = std::array{1, 3, 4, cuda::kMaxFusedTokens}[(features + i) % 4];
          const auto fused = cuda::plan_fused({&layer, 1}, tokens, device.limits());
          const cuda::Plan plan = fused ? *fused : cuda::plan_gemm(layer, tokens, device.limits());
          ASSERT_EQ(first_problem({&layer, 1}, tokens, plan, device), "")
              << layer.input.width << " to " << layer.output.width << " on " << device;
        }
      }
    }
  }
}

}  // namespace
}  // namespace quip::kernels::testing
