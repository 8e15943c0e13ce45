#include "rounding/rotation.h"

#include <ATen/CPUGeneratorImpl.h>

#include "kernels/layer.h"
#include "tests/support.h"

namespace quip::testing {
namespace {

using rounding::factor_sizes;
using ::testing::ElementsAre;

TEST(FactorSizes, SuitCommonWidths) {
  EXPECT_THAT(factor_sizes(768, Factors::kFlat), ElementsAre(3, 16, 16));
  EXPECT_THAT(factor_sizes(11008, Factors::kFlat), ElementsAre(43, 16, 16));
  EXPECT_THAT(factor_sizes(1600, Factors::kFlat), ElementsAre(10, 10, 16));
  EXPECT_THAT(factor_sizes(768, Factors::kRandom), ElementsAre(24, 32));
  EXPECT_THAT(factor_sizes(4096, Factors::kRandom), ElementsAre(64, 64));
}

TEST(FactorSizes, AreSmallAndPadLittleAtAnyWidth) {
  std::vector<int64_t> widths = {65536, 65537, kernels::kMaxWidth - 1, kernels::kMaxWidth};
  for (int64_t width = 1; width < kernels::kMaxWidth; width += 1 + width / 500)
    widths.push_back(width);
  for (const int64_t width : widths) {
    for (const Factors kind : {Factors::kFlat, Factors::kRandom}) {
      const std::vector<int64_t> sizes = factor_sizes(width, kind);
      const int64_t padded = c10::multiply_integers(sizes);
      ASSERT_LE(sizes.size(), kernels::kMaxFactors) << width;
      ASSERT_THAT(sizes, ::testing::Each(::testing::Le(kernels::kMaxFactorSize))) << width;
      ASSERT_GE(padded, width);
      ASSERT_LE(padded, std::min(width + 16 + width / 16, kernels::kMaxWidth)) << width;
    }
  }
}

TEST(FactorSizes, ComeInTheCountAskedFor) {
  EXPECT_THAT(factor_sizes(768, Factors::kFlat, 2), ElementsAre(24, 32));
  EXPECT_THAT(factor_sizes(4096, Factors::kRandom, 3), ElementsAre(16, 16, 16));
  EXPECT_THAT(factor_sizes(4096, Factors::kRandom, 4), ElementsAre(8, 8, 8, 8));
  for (int64_t width = 256; width <= kernels::kMaxWidth; width += 1 + width / 8) {
    for (int64_t count = width > 65536 ? 3 : 2; count <= 4; ++count) {
      const std::vector<int64_t> sizes = factor_sizes(width, Factors::kRandom, count);
      ASSERT_EQ(std::ssize(sizes), count) << width;
      ASSERT_THAT(sizes, ::testing::Each(::testing::Le(kernels::kMaxFactorSize))) << width;
      ASSERT_GE(c10::multiply_integers(sizes), width);
      ASSERT_LE(c10::multiply_integers(sizes), width + width / 8) << width;
    }
  }
  EXPECT_ERROR(factor_sizes(65537, Factors::kRandom, 2),
               "factors must be over 2 for a width of 65537");
}

TEST(Rotation, IsNearlyOrthogonalAndUndoneExactlyByItsDual) {
  at::Generator generator = at::detail::createCPUGenerator(0);
  for (const Factors kind : {Factors::kFlat, Factors::kRandom}) {
    const auto rotation =
        rounding::draw_rotation(251 * 3, kind, /*permute=*/true, generator, at::kCPU);
    const at::Tensor x = at::randn({rotation.features, 5}, generator);
    EXPECT_LT(worst(rotation.apply_transposed(rotation.apply(x)), x), 0.05);
    EXPECT_LT(worst(rotation.dual().apply_transposed(rotation.apply(x)), x), 1e-5);
  }
}

}  // namespace
}  // namespace quip::testing
