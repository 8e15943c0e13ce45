// The shim itself: a broken kernel must fail on it.
#include <gtest/gtest.h>

#include <cstdlib>
#include <functional>
#include <random>
#include <string>
#include <vector>

#include "tests/kernels/cpu/chain.h"
#include "tests/kernels/cuda/run_on_shim.h"
// Last, because it defines CUDA's keywords as macros.
#include "kernels/cuda/mma.cuh"

namespace quip::kernels::cuda {
namespace {

class ShimDeathTest : public ::testing::Test {
 protected:
  ShimDeathTest() {
    GTEST_FLAG_SET(death_test_style, "threadsafe");
    shim::device() = {};
  }

  static void run_one_block(const std::function<void()>& kernel) {
    shim::run({.blocks = 1, .threads = 64, .shared_bytes = 64}, kernel);
  }
};

TEST_F(ShimDeathTest, DivergentBarriersAndShufflesAbort) {
  EXPECT_DEATH(run_one_block([] {
                 if (thread_index() < kWarpSize) __syncthreads();
               }),
               "threads diverge");
  EXPECT_DEATH(run_one_block([] {
                 if (thread_index() != 3) __shfl_xor_sync(0xffffffffU, 1, 1);
               }),
               "threads diverge");
}

TEST_F(ShimDeathTest, AKernelThatStartsEarlyMustWait) {
  EXPECT_DEATH(shim::run({.blocks = 1, .threads = 32, .starts_early = true}, [] {}),
               "must wait for the launch before");
}

#ifdef QUIP_SHIM_ADDRESS
TEST_F(ShimDeathTest, BadSharedAccessesAbort) {
  EXPECT_DEATH(run_one_block([] { *shared_at<volatile float>(64) = 1; }), "heap-buffer-overflow");
  EXPECT_DEATH(run_one_block([] { shared_at<float4>(8)->x = 1; }), "misaligned address");
}
#endif

#ifdef QUIP_SHIM_THREAD
/// Both rotations; then the rounding.
void run_real_kernels() {
  shim::device().limits.multiprocessors = 1;
  for (const std::vector<int>& factors : {std::vector{10, 34}, std::vector{3, 8, 16}}) {
    const testing::RandomLayer layer({340, factors, 40, {}, testing::kAffineParts}, 2, 1);
    testing::Batch batch = testing::random_batch(layer.view(), 1);
    testing::run_fused_on_shim(layer.view(), batch);
  }

  constexpr int kColumns = 32;
  constexpr int kRows = 64;
  std::vector<float> target(size_t{kColumns} * kRows);
  std::vector<float> error(target.size());
  round_columns(ColumnBlock<float>{kColumns, kRows, 3, target.data(), error.data(),
                                   std::vector<float>(target.size()).data(), kColumns},
                nullptr);
}

/// More tokens than blocks at each end, and the product's main loop and transposition.
void run_gemm_kernels() {
  const testing::RandomLayer layer({40, {}, 16, {4, 4}, testing::kAffineParts}, 2, 1);
  testing::Batch batch = testing::random_batch(layer.view(), 17);
  shim::device().limits.multiprocessors = 1;
  testing::run_gemm_on_shim(layer.view(), batch);
}

/// More rows than blocks.
void run_look_up_kernel() {
  const testing::RandomLayer layer({64, {4, 16}, 16, {}, 0}, 2, 1);
  shim::device().limits.multiprocessors = 1;
  testing::look_up_on_shim(std::array{layer.view()}, std::vector<int64_t>(17, 3));
}

void run_trellis_kernel() {
  testing::gaussian_chain(2, 32, 1).round_blocks(
      TrellisBlock::kMaxCommit, 8,
      [](const TrellisBlock& block) { round_trellis(block, nullptr); });
}

/// Takes out each barrier of real kernels in turn. That also shows that none is redundant.
void expect_races_without_barriers(void (*run_kernels)(), size_t barrier_count) {
  // The child processes only need to know that there is a race, and naming its lines is slow.
  setenv("TSAN_OPTIONS", "symbolize=0", /*overwrite=*/1);
  run_kernels();
  const std::vector<std::string> barriers = shim::device().barriers_reached;
  ASSERT_GE(barriers.size(), barrier_count);
  for (const std::string& barrier : barriers) {
    EXPECT_DEATH((shim::device().removed_barrier = barrier, run_kernels()), "data race")
        << "without the barrier at " << barrier;
  }
}

TEST_F(ShimDeathTest, EveryRemovedBarrierIsADataRace) {
  expect_races_without_barriers(run_real_kernels, 10);
}

TEST_F(ShimDeathTest, EveryRemovedBarrierOfTheGemmIsADataRace) {
  expect_races_without_barriers(run_gemm_kernels, 8);
}

TEST_F(ShimDeathTest, EveryRemovedBarrierOfTheLookUpIsADataRace) {
  expect_races_without_barriers(run_look_up_kernel, 3);
}

TEST_F(ShimDeathTest, EveryRemovedBarrierOfTheTrellisSearchIsADataRace) {
  expect_races_without_barriers(run_trellis_kernel, 2);
}
#endif

// The shim's mma follows the PTX manual. This places the operands by a second source: the strides
// in CUTLASS's MMA_Traits<SM80_16x8x32_S32U8S8S32_TN>, which index A as [k][m], B as [k][n] and C
// as [n][m], by the lane's place in its group, the group, and the digits of the element's number.
TEST(Mma, AgreesWithTheLayoutsOfCutlassOnBothInstructions) {
  std::mt19937 random(1);
  uint8_t a[32 * 16];
  int8_t b[32 * 8];
  for (uint8_t& value : a) value = static_cast<uint8_t>(random());
  for (int8_t& value : b) value = static_cast<int8_t>(random());
  for (const bool turing : {false, true}) {
    shim::device() = {};
    shim::device().limits.architecture = turing ? 75 : 90;
    shim::run({.blocks = 1, .threads = kWarpSize}, [&] {
      const int t = thread_index() % 4;
      const int g = thread_index() / 4;
      uint32_t a_words[4] = {};
      uint32_t b_words[2] = {};
      for (int i = 0; i < 16; ++i) {
        const uint32_t byte = a[64 * t + g + 16 * (i % 4) + 8 * (i / 4 % 2) + 256 * (i / 8)];
        a_words[i / 4] |= byte << (i % 4 * 8);
      }
      for (int i = 0; i < 8; ++i) {
        const uint32_t byte = static_cast<uint8_t>(b[32 * t + g + 8 * (i % 4) + 128 * (i / 4)]);
        b_words[i / 4] |= byte << (i % 4 * 8);
      }
      int32_t c[4] = {0, 1, 2, 3};
      mma(a_words, b_words, c);
      for (int i = 0; i < 4; ++i) {
        const int index = 32 * t + g + 16 * (i % 2) + 8 * (i / 2);
        int32_t expected = i;
        for (int k = 0; k < 32; ++k) expected += a[16 * k + index % 16] * b[8 * k + index / 16];
        EXPECT_EQ(c[i], expected) << "lane " << thread_index() << ", Turing: " << turing;
      }
    });
  }
}

// Likewise by the strides of MMA_Traits<SM80_16x8x16_F32BF16BF16F32_TN>. B comes through ldmatrix.
TEST(Mma, AgreesWithTheLayoutsOfCutlassInBFloat16) {
  const auto a = [](int index) { return static_cast<float>(index * 7 % 23 - 11); };
  const auto b = [](int k, int n) { return static_cast<float>((k * 16 + n) * 5 % 31 - 15); };
  shim::device() = {};
  shim::run({.blocks = 1, .threads = kWarpSize, .shared_bytes = 512}, [&] {
    const int t = thread_index() % 4;
    const int g = thread_index() / 4;
    for_each_in_block(128, [&](int i) {
      shared_at<uint32_t>(0)[i] = round_pair(b(i / 8, i % 8 * 2), b(i / 8, i % 8 * 2 + 1));
    });
    __syncthreads();
    uint32_t a_words[4];
    uint32_t b_words[4];
    for (int i = 0; i < 4; ++i) {
      const int index = 32 * t + g + 8 * (i % 2) + 128 * (i / 2);
      a_words[i] = round_pair(a(index), a(index + 16));
    }
    load_transposed(thread_index() % 16 * 32 + thread_index() / 16 * 16, b_words);
    for (const int half : {0, 1}) {
      float c[4] = {0, 1, 2, 3};
      mma_bfloat16(a_words, b_words[2 * half], b_words[2 * half + 1], c);
      for (int i = 0; i < 4; ++i) {
        const int index = 32 * t + g + 16 * (i % 2) + 8 * (i / 2);
        auto expected = static_cast<float>(i);
        for (int k = 0; k < 16; ++k)
          expected += a(16 * k + index % 16) * b(k, 8 * half + index / 16);
        EXPECT_EQ(c[i], expected) << "lane " << thread_index();
      }
    }
  });
}

// With the worst error that CUDA allows its quick division, on each side of a row's end.
TEST(Locate, IsExactBelowItsBound) {
  shim::run({.blocks = 1, .threads = 32}, [] {
    for (int columns = 1 + thread_index() / 2; columns <= 30'000; columns += 16) {
      for (const int row : {1, 2, ((1 << 20) - 1) / columns}) {
        ASSERT_EQ(locate(row * columns, columns).row, row);
        ASSERT_EQ(locate(row * columns - 1, columns).column, columns - 1);
      }
    }
  });
}

}  // namespace
}  // namespace quip::kernels::cuda

#ifdef QUIP_SHIM_THREAD
// NOLINTNEXTLINE(bugprone-reserved-identifier): ThreadSanitizer's hook
extern "C" const char* __tsan_default_options() { return "halt_on_error=1"; }
#endif
