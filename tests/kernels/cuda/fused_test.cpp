#include <gtest/gtest.h>

#include <cmath>

#include "tests/kernels/cuda/plan_checks.h"
#include "tests/kernels/cuda/run_on_shim.h"
#include "tests/kernels/cuda/siblings.h"
#include "tests/kernels/random_stack.h"

namespace quip::kernels::testing {
namespace {

namespace shim = cuda::shim;

class ShimFused : public ::testing::Test {
 protected:
  ShimFused() { shim::device() = {}; }

  /// Against the tight reference, where one wrong level would show.
  double error_of(const RandomLayer& layer, int64_t tokens, Scalar scalar = Scalar::kFloat32) {
    Batch batch = random_batch(layer.view(), tokens, scalar);
    plan_ = run_fused_on_shim(layer.view(), batch);
    return worst_error(batch.outputs(), reference(layer.view(), batch, activations_of(plan_)));
  }

  double error_of(const Siblings& siblings, int64_t tokens, Scalar scalar) {
    Batch batch = siblings.batch(tokens, scalar);
    plan_ = run_fused_on_shim(siblings.views(), batch);
    return worst_error(batch.outputs(), siblings.expected(batch, activations_of(plan_)));
  }

  const Shape usual_{700, {3, 15, 16}, 140, {}, kAffineParts};
  cuda::Plan plan_;
};

TEST_F(ShimFused, EachOfAStacksSlotsGetsItsExpertsOutput) {
  const std::vector<int64_t> experts = {2, -1, 0, 1, 3, 2};
  for (const Shape& shape :
       {Shape{60, {4, 16}, 70, {}, kDefaultParts}, Shape{33, {}, 47, {}, kAffineParts}}) {
    const RandomStack stack(shape, {coding_at(5), coding_of(8), coding_of(3)},
                            /*shares_inputs=*/false);
    // Two blocks share each slot's rows.
    shim::device().limits.multiprocessors = 12;
    const auto plan = cuda::plan_gather(stack.stack, std::ssize(experts), shim::device().limits);
    if (!plan) FAIL() << shape;
    const Batch batch = random_batch(stack.stack.first, 2);
    const int64_t features = shape.out_features;
    std::vector<float> outputs(experts.size() * features, NAN);
    cuda::gather(stack.stack, stack.codes,
                 {std::ssize(experts), batch.scalar, batch.input.data(), outputs.data()},
                 {experts.data(), /*per_input=*/3}, *plan, nullptr);
    const std::vector<double> inputs = batch.inputs();
    for (int64_t slot = 0; slot < std::ssize(experts); ++slot) {
      const std::vector<double> own(&outputs[slot * features],
                                    &outputs[slot * features] + features);
      if (experts[slot] < 0 || experts[slot] > 2) {
        EXPECT_EQ(own, std::vector<double>(features));
        continue;
      }
      const Layer layer = stack.experts[experts[slot]].view();
      const auto row = inputs.begin() + slot / 3 * shape.in_features;
      const Batch alone(layer, batch.scalar, {row, row + shape.in_features});
      EXPECT_LE(worst_error(own, reference(layer, alone, activations_of(*plan))), 1) << shape;
    }
  }
}

class ShimFusedShape : public ShimFused, public ::testing::WithParamInterface<Shape> {};

// Input types and block orders rotate through the cases, from a start that differs by shape.
TEST_P(ShimFusedShape, MatchesTheReferenceInOneLaunchAndAnotherForMixedOutputs) {
  auto turn = static_cast<size_t>(GetParam().in_features);
  for (const Coding& coding : kCodings) {
    const RandomLayer layer(GetParam(), coding, coding.bits);
    for (const int tokens : {1, 2}) {
      const Scalar scalar = kScalars[(++turn + coding.bits) % 4];
      shim::device() = {};
      shim::device().order = shim::kOrders[turn / 2 % 4];
      EXPECT_LE(error_of(layer, tokens, scalar), 1)
          << coding << ", " << tokens << " tokens, scalar " << static_cast<int>(scalar);
      EXPECT_EQ(shim::device().launches, layer.view().mixes_outputs() ? 2 : 1);
    }
  }
}

INSTANTIATE_TEST_SUITE_P(Shared, ShimFusedShape, ::testing::ValuesIn(small_shapes()),
                         ::testing::PrintToStringParamName());
INSTANTIATE_TEST_SUITE_P(Cuda, ShimFusedShape, ::testing::ValuesIn(cuda_shapes()),
                         ::testing::PrintToStringParamName());

TEST_F(ShimFused, EveryInputTypeThroughBothRotations) {
  const RandomLayer layer({60, {4, 16}, 17, {}, kAffineParts}, coding_at(5), 1);
  for (const int architecture : {75, 80}) {
    shim::device().limits.architecture = architecture;
    for (const Scalar scalar : kScalars) {
      EXPECT_LE(error_of(layer, 1, scalar), 1) << architecture << ", " << static_cast<int>(scalar);
      EXPECT_EQ(plan_.input.storage == cuda::Storage::kBFloat16, architecture == 80);
    }
  }
}

TEST_F(ShimFused, ModelShapes) {
  size_t turn = 0;
  for (const Shape& shape : model_shapes()) {
    EXPECT_LE(error_of({shape, coding_at(++turn), 2}, 1, Scalar::kFloat16), 1) << shape;
  }
}

// The tight reference rounds as the kernel does. This compares with the rotation in float64.
TEST_F(ShimFused, BFloat16AddsLittleToTheErrorOfInt8) {
  const RandomLayer layer({4096, {16, 16, 16}, 2000, {}, kDefaultParts}, coding_at(5), 3);
  const Expected exact = reference(layer.view(), random_batch(layer.view(), 1));
  const auto error_on = [&](int architecture) {
    shim::device().limits.architecture = architecture;
    Batch batch = random_batch(layer.view(), 1);
    run_fused_on_shim(layer.view(), batch);
    const std::vector<double> outputs = batch.outputs();
    EXPECT_LE(worst_error(outputs, exact), 1);
    double squares = 0;
    for (size_t i = 0; i < outputs.size(); ++i)
      squares += std::pow(outputs[i] - exact.values[i], 2);
    return std::sqrt(squares);
  };
  EXPECT_LT(error_on(90), 1.15 * error_on(75));
}

TEST_F(ShimFused, TheReferenceNoticesOneWrongCode) {
  RandomLayer layer({4096, {16, 16, 16}, 16, {}, kDefaultParts}, 2, 4);
  Batch batch = random_batch(layer.view(), 1);
  const Expected expected = reference(layer.view(), batch, Activations::kBFloat16);
  run_fused_on_shim(layer.view(), batch);
  EXPECT_LE(worst_error(batch.outputs(), expected), 1);
  layer.codes[1000] ^= 2;
  run_fused_on_shim(layer.view(), batch);
  EXPECT_GT(worst_error(batch.outputs(), expected), 1);
}

TEST_F(ShimFused, NeitherBlocksNorTheTensorCoresChangeABit) {
  const RandomLayer layer(usual_, coding_at(6), 5);
  Batch first = random_batch(layer.view(), 2);
  run_gemm_on_shim(layer.view(), first);
  int multiprocessors = 1;
  for (const shim::Order order : shim::kOrders) {
    shim::device().order = order;
    shim::device().limits.multiprocessors = multiprocessors += 2;
    Batch batch = random_batch(layer.view(), 2);
    run_fused_on_shim(layer.view(), batch);
    EXPECT_EQ(batch.output, first.output);
  }
}

TEST_F(ShimFused, SiblingsAndBandsAreOneLaunch) {
  const std::vector<int64_t> most(cuda::kMaxLayers, 16);
  for (const auto& outputs : {std::vector<int64_t>{90, 17, 33}, most}) {
    for (const bool are_bands : {false, true}) {
      for (const int architecture : {75, 90}) {
        shim::device() = {};
        shim::device().limits.architecture = architecture;
        shim::device().limits.multiprocessors = 5;
        const Siblings siblings({100, {7, 16}, 0, {}, kAffineParts}, outputs, are_bands);
        EXPECT_LE(error_of(siblings, are_bands ? 2 : 1, Scalar::kFloat16), 1) << outputs.size();
        EXPECT_EQ(shim::device().launches, 1);
      }
    }
  }
}

TEST_F(ShimFused, FullSizeBlocksOfLlamasWidestInput) {
  shim::device().limits = kArchitectures[4].limits();
  shim::device().limits.multiprocessors = 2;
  const Siblings bands({28672, {8, 14, 16, 16}, 0, {}, kAffineParts}, {32, 20}, true);
  EXPECT_LE(error_of(bands, 1, Scalar::kBFloat16), 1);
  EXPECT_EQ(plan_.input.grid.threads, cuda::kMaxThreads);
  EXPECT_GT(plan_.input.grid.shared_bytes, cuda::kDefaultSharedBytes);
}

// With so little L2, a warp asks for its codes as it goes, up to the last byte and no further.
TEST_F(ShimFused, PrefetchesStayInsideTheCodes) {
  shim::device().limits.l2_bytes = 64 << 10;
  for (const Coding& coding : kCodings) {
    EXPECT_LE(error_of({{540, {5, 7, 16}, 400, {}, 0}, coding, 8}, 1), 1) << coding;
    EXPECT_EQ(plan_.fused.bytes_ahead, 5504);
  }
}

TEST_F(ShimFused, TheMostTokens) {
  EXPECT_LE(error_of({{60, {6, 10}, 17, {3, 6}, kAllParts}, 2, 9}, cuda::kMaxFusedTokens), 1);
}

}  // namespace
}  // namespace quip::kernels::testing
