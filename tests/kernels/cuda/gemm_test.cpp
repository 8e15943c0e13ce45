// The layer on the tensor cores. The shim's mma is slow, so each case is as small as it can be.
#include <gtest/gtest.h>

#include "tests/kernels/cuda/run_on_shim.h"
#include "tests/kernels/cuda/siblings.h"

namespace quip::kernels::testing {
namespace {

namespace shim = cuda::shim;

class ShimGemm : public ::testing::Test {
 protected:
  ShimGemm() { shim::device() = {}; }

  /// A token has one int8 scale, so the tight reference applies: one wrong level would show.
  double error_of(const RandomLayer& layer, Batch batch) {
    plan_ = run_gemm_on_shim(layer.view(), batch);
    return worst_error(batch.outputs(), reference(layer.view(), batch, activations_of(plan_)));
  }
  double error_of(const RandomLayer& layer, int64_t tokens, Scalar scalar = Scalar::kFloat32) {
    return error_of(layer, random_batch(layer.view(), tokens, scalar));
  }

  cuda::Plan plan_;
};

class ShimGemmShape : public ShimGemm, public ::testing::WithParamInterface<Shape> {};

// Codings, input types and block orders go round with the shapes.
TEST_P(ShimGemmShape, MatchesTheReferenceInAtMostThreeLaunches) {
  const size_t turn = GetParam().in_features + GetParam().out_features + GetParam().parts / 2;
  const bool needs_grid = (GetParam().parts & kZeroPoints) != 0;
  const RandomLayer layer(GetParam(), needs_grid ? kCodings[turn % 5] : coding_at(turn), 1);
  shim::device().order = shim::kOrders[turn / 2 % 4];
  EXPECT_LE(error_of(layer, 3, kScalars[turn % 4]), 1) << layer.coding;
  EXPECT_EQ(shim::device().launches, plan_.has_output_kernel() ? 3 : 2);
}

INSTANTIATE_TEST_SUITE_P(Shared, ShimGemmShape, ::testing::ValuesIn(small_shapes()),
                         ::testing::PrintToStringParamName());
INSTANTIATE_TEST_SUITE_P(Cuda, ShimGemmShape, ::testing::ValuesIn(cuda_shapes()),
                         ::testing::PrintToStringParamName());

class ShimGemmCoding : public ShimGemm, public ::testing::WithParamInterface<Coding> {};

// The second slab takes its history from the first, and ends inside a chunk.
TEST_P(ShimGemmCoding, SmallBlocksOverTwoSlabsOnEachInstruction) {
  const RandomLayer layer({400, {}, 24, {}, kAffineParts | kZeroPoints}, GetParam(), 2);
  for (const int architecture : {75, 80, 90}) {
    shim::device().limits.multiprocessors = 1;
    shim::device().limits.architecture = architecture;
    EXPECT_LE(error_of(layer, 9), 1) << architecture;
    EXPECT_EQ(plan_.product.slabs, 2);
  }
}

TEST_P(ShimGemmCoding, LargeBlocksWriteTheOutputsThemselves) {
  shim::device().limits.multiprocessors = 1;
  const RandomLayer layer({150, {}, 20, {}, kAffineParts | kZeroPoints}, GetParam(), 3);
  EXPECT_LE(error_of(layer, 129, kScalars[GetParam().bits % 4]), 1);
  EXPECT_EQ(plan_.product.grid.threads, cuda::kLargeBlockRows);
  EXPECT_EQ(shim::device().launches, 2);
}

INSTANTIATE_TEST_SUITE_P(Each, ShimGemmCoding, ::testing::ValuesIn(kCodings),
                         ::testing::PrintToStringParamName());

TEST_F(ShimGemm, EveryWarpAndPassOfBothBlockSizes) {
  const RandomLayer layer({30, {5, 6}, 270, {17, 16}, kAllParts}, coding_at(5), 4);
  for (const int rows : {cuda::kSmallBlockRows, cuda::kLargeBlockRows}) {
    shim::device().limits.multiprocessors = rows == cuda::kLargeBlockRows ? 1 : 2;
    for (const int architecture : {80, 90}) {
      shim::device().limits.architecture = architecture;
      EXPECT_LE(error_of(layer, cuda::block_tokens(rows) + 1), 1) << rows << ", " << architecture;
    }
    EXPECT_EQ(plan_.product.grid.threads, rows);
  }
}

TEST_F(ShimGemm, ASwappedFragmentIsNoticed) {
  shim::device().limits.architecture = 80;
  const RandomLayer layer({128, {}, 16, {}, 0}, 2, 5);
  EXPECT_LE(error_of(layer, 9), 1);
  for (const auto fragment : {shim::Fragment::kA, shim::Fragment::kB, shim::Fragment::kC}) {
    shim::device().swapped_fragment = fragment;
    EXPECT_GT(error_of(layer, 9), 100) << static_cast<int>(fragment);
  }
}

TEST_F(ShimGemm, NeitherSlabsNorOtherTokensChangeABit) {
  const RandomLayer layer({700, {3, 15, 16}, 140, {}, kAffineParts}, coding_at(6), 6);
  Batch split = random_batch(layer.view(), 2);
  EXPECT_GT(run_gemm_on_shim(layer.view(), split).product.slabs, 1);

  shim::device().limits.multiprocessors = 1;
  Batch whole = random_batch(layer.view(), 5);
  EXPECT_FALSE(run_gemm_on_shim(layer.view(), whole).has_output_kernel());
  whole.output.resize(split.output.size());
  EXPECT_EQ(whole.output, split.output);
}

TEST_F(ShimGemm, OutputsThatNothingMixesAreSharedOutInSlabs) {
  const RandomLayer layer({130, {}, 1030, {}, kAffineParts}, 4, 7);
  Batch batch = random_batch(layer.view(), 2);
  cuda::DeviceLimits large_device = shim::device().limits;
  large_device.multiprocessors = 40;
  const cuda::Plan plan = cuda::plan_gemm(layer.view(), batch.count, large_device);
  ASSERT_EQ(plan.output.slabs, 2);
  run_plan(std::array{layer.view()}, batch, plan);
  EXPECT_LE(worst_error(batch.outputs(), reference(layer.view(), batch, Activations::kInt8)), 1);
}

TEST_F(ShimGemm, TheMeanRowReachesTheOutputsOfBothKernels) {
  for (const int lines : {7, 45}) {
    const Siblings band({16 * lines, {lines, 16}, 0, {}, kAffineParts}, {40}, /*are_bands=*/true);
    Batch batch = band.batch(3, Scalar::kFloat32);
    plan_ = run_gemm_on_shim(band.views()[0], batch);
    EXPECT_EQ(plan_.has_output_kernel(), lines == 45);
    EXPECT_LE(worst_error(batch.outputs(), band.expected(batch, activations_of(plan_))), 1);
  }
}

TEST_F(ShimGemm, TokensTooWideForSharedMemoryAreRotatedInTheWorkspace) {
  shim::device().limits.shared_bytes_per_block = 24 << 10;
  shim::device().limits.multiprocessors = 2;
  EXPECT_LE(error_of({{3100, {6, 15, 35}, 16, {}, kAllParts}, 3, 8}, 5), 1);
  EXPECT_EQ(plan_.input.storage, cuda::Storage::kWide);
  EXPECT_LE(error_of({{16, {}, 3100, {35, 6, 15}, kAllParts}, 3, 8}, 5), 1);
  EXPECT_EQ(plan_.output.storage, cuda::Storage::kWide);
}

// Every product has the same sign and the largest size, so the sum all but fills 32 bits.
TEST_F(ShimGemm, TheWidestRowDoesNotOverflow) {
  const Coding& coding = coding_of(8);
  RandomLayer layer({max_columns(coding), {}, 1, {}, 0}, coding, 9);
  std::ranges::fill(layer.codes, 0xff);
  std::ranges::fill(layer.in_scale, kBFloat.encode(1));
  const std::vector<double> ones(max_columns(coding), 1);
  EXPECT_LE(error_of(layer, {layer.view(), Scalar::kFloat32, ones}), 1);
}

}  // namespace
}  // namespace quip::kernels::testing
