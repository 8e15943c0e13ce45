// The CUDA operator's own code on CPU tensors, with the shim for its kernels and the CPU's float16
// product for cuBLAS.
#include <gtest/gtest.h>

#include "ops/cuda/linear.h"
#include "rounding/rotation.h"
#include "tests/kernels/cuda/plan_checks.h"
#include "tests/kernels/cuda/shim.h"
#include "tests/ops/cuda/states.h"

namespace quip::kernels::testing {
namespace {

class ShimOperator : public ::testing::Test {
 protected:
  at::Tensor linear(const at::Tensor& input, const LayerState& state) {
    cuda::shim::device() = {};
    const ops::LinearCall call(input, state.tensors, state.header);
    ops::cuda::run_linear(call, input, state.tensors, device_);
    return call.output();
  }

  double error_of(const RandomLayer& layer, const Batch& batch,
                  Activations activations = Activations::kExact) {
    return worst_error(linear(input_of(batch, at::kCPU), state_of(layer, at::kCPU)), layer, batch,
                       activations);
  }

  static constexpr int kMany = cuda::kMaxPlanTokens + 1;
  const Shape shape_{60, {6, 10}, 70, {5, 16}, kAllParts};
  ops::cuda::Device device_{cuda::shim::Device().limits};
};

TEST_F(ShimOperator, FewAndManyTokensMatchTheReference) {
  size_t turn = 0;
  for (const Shape& shape : small_shapes()) {
    const RandomLayer layer(shape, coding_at(++turn), 1);
    for (const int count : {2, kMany}) {
      const Batch batch(layer.view(), kScalars[turn % 4], random_inputs(layer.view(), count, 2));
      EXPECT_LE(error_of(layer, batch), 1) << shape << ", " << count << " tokens";
      EXPECT_EQ(cuda::shim::device().launches, 1);
    }
  }
}

TEST_F(ShimOperator, ManyTokensAreMultipliedABandAtATime) {
  device_.dense_weights = 2 * kTileRows * 64;
  const RandomLayer layer(shape_, 3, 3);
  EXPECT_LE(
      error_of(layer, {layer.view(), Scalar::kFloat32, random_inputs(layer.view(), kMany, 4)}), 1);
  EXPECT_EQ(cuda::shim::device().launches, 3);
}

TEST_F(ShimOperator, ALayerWithoutAPlanIsUnpacked) {
  device_.limits.shared_bytes_per_block = 1024;
  const RandomLayer layer(shape_, 2, 3);
  ASSERT_FALSE(cuda::plan_linear(layer.view(), 1, device_.limits));
  EXPECT_LE(error_of(layer, {layer.view(), Scalar::kFloat16, random_inputs(layer.view(), 1, 4)}),
            1);
}

TEST_F(ShimOperator, ManyTokensOfAnySizeSurviveFloat16) {
  // Every product has the same sign and the largest size.
  RandomLayer layer({20'000, {}, 16, {}, 0}, 4, 5);
  std::ranges::fill(layer.codes, 0xff);
  std::ranges::fill(layer.in_scale, kBFloat.encode(1));
  const LayerState state = state_of(layer, at::kCPU);
  const at::Tensor sizes = at::logspace(-30, 30, kMany, 10, at::kFloat).unsqueeze(1);
  sizes[1] = 0;
  const at::Tensor expected =
      sizes * 20'000 * 7.5 * state.tensors[LayerState::kRowScale].to(at::kFloat);
  EXPECT_TRUE(at::allclose(linear(sizes.expand({kMany, 20'000}), state), expected, 2e-3, 0));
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
}

// Beside an outlier, small inputs round to zero. A zero point's term must see them that way too.
TEST_F(ShimOperator, ZeroPointsKeepTheAccuracyOfTheGrid) {
  const RandomLayer layer({60, {}, 70, {5, 16}, kAllParts | kZeroPoints}, 3, 7);
  for (const int count : {2, kMany}) {
    std::vector<double> inputs = random_inputs(layer.view(), count, 8);
    for (size_t i = 0; i < inputs.size(); ++i) inputs[i] += i % 60 == 0 ? 8000 : 20;
    // These rounding errors all have one sign, so the reference must round as the kernel does.
    const Activations activations = count == kMany ? Activations::kExact : Activations::kInt8;
    EXPECT_LE(error_of(layer, {layer.view(), Scalar::kFloat16, inputs}, activations), 1) << count;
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
          const int tokens = std::array{1, 3, 4, cuda::kMaxPlanTokens}[(features + i) % 4];
          const auto plan = cuda::plan_linear(layer, tokens, device.limits());
          ASSERT_EQ(plan ? first_problem(layer, tokens, *plan, device) : "no plan", "")
              << layer.input.width << " to " << layer.output.width << " on " << device;
        }
      }
    }
  }
}

}  // namespace
}  // namespace quip::kernels::testing
