#include "kernels/cuda/plan.h"

#include <gtest/gtest.h>

#include <algorithm>
#include <array>
#include <random>
#include <set>
#include <tuple>
#include <vector>

#include "tests/kernels/cuda/plan_checks.h"

namespace quip::kernels::testing {
namespace {

class PlanOn : public ::testing::TestWithParam<Architecture> {
 protected:
  static cuda::Plan gemm_plan_of(const Rotation& input, const Rotation& output, int64_t tokens) {
    return cuda::plan_gemm(layer_of(input, output), tokens, GetParam().limits());
  }

  const Rotation hidden_ = rotation_of(4096, {16, 16, 16});
  const Rotation wide_ = rotation_of(11008, {43, 16, 16});
};

/// Layers of one input, with these counts of unrotated outputs.
std::vector<Layer> siblings(const Rotation& input, const std::vector<int64_t>& outputs) {
  std::vector<Layer> layers;
  layers.reserve(outputs.size());
  for (const int64_t count : outputs) layers.push_back(layer_of(input, rotation_of(count, {})));
  return layers;
}

TEST_P(PlanOn, AnyLayersFitTheDevice) {
  std::mt19937 random(1);
  constexpr int kTrials = 20'000;
  int fused_plans = 0;
  for (int trial = 0; trial < kTrials; ++trial) {
    const Rotation input = random_rotation(random, kMaxWidth);
    std::vector<Layer> layers(1 + random() % 20);
    for (Layer& layer : layers) {
      const Rotation output = random_rotation(random, kMaxWidth);
      layer = layer_of(input, trial % 2 == 0 ? output : rotation_of(output.width, {}));
      layer.coding = kCodings[random() % std::size(kCodings)];
    }
    const auto tokens = static_cast<int64_t>(1 + random() % (2U << (random() % 17)));
    const cuda::Plan gemm = cuda::plan_gemm(layers[0], tokens, GetParam().limits());
    ASSERT_EQ(first_problem(layers, tokens, gemm, GetParam()), "") << "trial " << trial;
    const cuda::Plan look_up = cuda::plan_look_up(layers[0], tokens, GetParam().limits());
    ASSERT_EQ(end_problem(input, look_up.input, GetParam()), "") << "trial " << trial;
    const int64_t few = 1 + tokens % cuda::kMaxFusedTokens;
    if (const auto fused = cuda::plan_fused(layers, few, GetParam().limits())) {
      ++fused_plans;
      ASSERT_EQ(first_problem(layers, few, *fused, GetParam()), "") << "trial " << trial;
    }
  }
  EXPECT_GT(fused_plans, kTrials / 2);
}

TEST_P(PlanOn, LlamasSiblingsAreOneLaunchWithABlockOnEachMultiprocessor) {
  if (GetParam().number < 80) GTEST_SKIP() << "the widest do not fit in float32";
  const Rotation large = rotation_of(8192, {32, 16, 16});
  for (const auto& layers : {siblings(hidden_, {4096, 4096, 4096}), siblings(hidden_, {4096}),
                             siblings(hidden_, {11008, 11008}), siblings(wide_, {4096}),
                             siblings(large, {8192, 1024, 1024}), siblings(large, {28672, 28672}),
                             siblings(rotation_of(28672, {8, 14, 16, 16}), {8192})}) {
    const auto plan = cuda::plan_fused(layers, 1, GetParam().limits()).value_or(cuda::Plan());
    EXPECT_EQ(plan.layers, layers.size());
    EXPECT_EQ(plan.input.grid.blocks, GetParam().multiprocessors);
    EXPECT_EQ(plan.input.storage, cuda::Storage::kBFloat16);
    EXPECT_EQ(plan.workspace_bytes, 0);
    // A launch that starts early needs room beside the one before. Each also takes 1 KB.
    EXPECT_EQ(plan.input.grid.starts_early, GetParam().number >= 90);
    if (GetParam().number != 90) continue;
    EXPECT_LE(2 * (plan.input.grid.shared_bytes + 1024),
              GetParam().shared_kilobytes_per_multiprocessor << 10);
  }
}

TEST_P(PlanOn, EveryShareHasOneBlock) {
  for (const int64_t tokens : {9, 65, 600, 2500}) {
    const cuda::ProductPlan plan = gemm_plan_of(hidden_, wide_, tokens).product;
    std::set<std::tuple<int, int, int>> shares;
    for (int block = 0; block < plan.grid.blocks; ++block) {
      const auto [token_block, row_block, slab] = plan.share_of(block);
      ASSERT_TRUE(token_block < plan.token_blocks && row_block < plan.row_blocks &&
                  slab < plan.slabs);
      shares.emplace(token_block, row_block, slab);
    }
    EXPECT_EQ(shares.size(), plan.token_blocks * plan.row_blocks * plan.slabs) << tokens;
  }
}

TEST_P(PlanOn, LlamaLayersFillTheDeviceWithManyTokens) {
  for (const int64_t tokens : {16, 64, 2048}) {
    const cuda::Plan up = gemm_plan_of(hidden_, rotation_of(11008, {}), tokens);
    EXPECT_EQ(up.product.grid.threads, tokens > 64 ? cuda::kLargeBlockRows : cuda::kSmallBlockRows);
    for (const cuda::Plan& plan : {up, gemm_plan_of(wide_, rotation_of(4096, {}), tokens)}) {
      EXPECT_GE(plan.product.grid.blocks, GetParam().multiprocessors) << tokens;
      EXPECT_TRUE(tokens <= 64 || !plan.has_output_kernel());
    }
  }
}

INSTANTIATE_TEST_SUITE_P(Each, PlanOn, ::testing::ValuesIn(kArchitectures),
                         ::testing::PrintToStringParamName());

const cuda::DeviceLimits kHopper = kArchitectures[4].limits();

TEST(Plan, BlocksGoToSiblingsByTheirBytes) {
  std::vector<Layer> layers = siblings(rotation_of(4096, {16, 16, 16}), {4096, 4096, 16});
  layers[1].coding = kCodings[2];
  const auto plan = cuda::plan_fused(layers, 1, kHopper).value_or(cuda::Plan());
  EXPECT_EQ(plan.fused.parts[1].first_block, 44);
  EXPECT_EQ(plan.fused.parts[2].first_block, 131);
  EXPECT_EQ(plan.fused.parts[2].first_output, 8192);
}

TEST(Plan, SiblingsShareALaunchUpToOneThatDiffers) {
  const Rotation input = rotation_of(64, {4, 16});
  const auto shared = [](const std::vector<Layer>& layers) {
    return cuda::plan_fused(layers, 1, kHopper).value_or(cuda::Plan{.layers = 0}).layers;
  };
  std::vector<Layer> layers = siblings(input, std::vector<int64_t>(20, 64));
  EXPECT_EQ(shared(layers), cuda::kMaxLayers);
  layers[3].input = rotation_of(64, {2, 2, 16});
  EXPECT_EQ(shared(layers), 3);
  layers[2].output = input;
  EXPECT_EQ(shared(layers), 2);
  layers[0].output = input;
  EXPECT_EQ(shared(layers), 1);
}

TEST(Plan, ALargerLayerGoesToTheTensorCoresAtFewerTokens) {
  const auto most_tokens = [](int64_t outputs) {
    const auto layers = siblings(rotation_of(4096, {16, 16, 16}), {outputs});
    int tokens = 0;
    while (cuda::plan_fused(layers, tokens + 1, kHopper)) ++tokens;
    return tokens;
  };
  EXPECT_EQ(most_tokens(64), cuda::kMaxFusedTokens);
  EXPECT_EQ(most_tokens(11008), 2);
  EXPECT_EQ(most_tokens(128'256), 1);
}

TEST(Plan, ChecksNoticeABadPlan) {
  const auto layers = siblings(rotation_of(4096, {64, 64}), {4096});
  auto plan = cuda::plan_fused(layers, 1, kHopper).value_or(cuda::Plan());
  plan.fused.sums_offset -= 16;
  EXPECT_EQ(first_problem(layers, 1, plan, kArchitectures[4]), "shared arrays overlap");
  ++plan.input.grid.blocks;
  EXPECT_EQ(first_problem(layers, 1, plan, kArchitectures[4]), "bad blocks");
}

}  // namespace
}  // namespace quip::kernels::testing
