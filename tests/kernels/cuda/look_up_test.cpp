#include <gtest/gtest.h>

#include <cmath>

#include "tests/kernels/cuda/run_on_shim.h"
#include "tests/kernels/cuda/siblings.h"

namespace quip::kernels::testing {
namespace {

namespace shim = cuda::shim;

/// A row of the weight in float64.
std::vector<double> row_of(std::span<const Layer> bands, int64_t row) {
  const Layer* band = bands.data();
  for (; row >= band->output.features; ++band) row -= band->output.features;
  const int64_t width = band->input.width;
  const std::vector<uint8_t> levels = levels_of(band->coding, band->codes, row + 1, width);
  std::vector<double> values(width);
  for (int64_t c = 0; c < width; ++c) {
    values[c] = (levels[row * width + c] - entry_of(band->row_zero, row, band->coding.mid())) *
                entry_of(band->row_scale, row, 0);
  }
  values = kronecker(band->input, values, /*transposed=*/true);
  std::vector<double> weights(band->input.features);
  for (int64_t i = 0; i < band->input.features; ++i) weights[i] += entry_of(band->mean_row, i, 0);
  for (int64_t i = 0; i < band->input.features; ++i) {
    const int64_t feature = feature_at(band->input, i);
    if (feature >= 0) weights[feature] += values[i] * entry_of(band->in_scale, feature, 0);
  }
  double missing = band->centre_output ? band->centre_output[row] : 0;
  for (int64_t i = 0; band->centre_output && i < band->input.features; ++i) {
    missing -= weights[i] * centre_of(*band, i);
  }
  for (int64_t i = 0; i < band->input.features; ++i) {
    weights[i] =
        (weights[i] + missing * share_weight_of(*band, i)) * entry_of(band->out_scale, row, 1);
  }
  return weights;
}

class ShimLookUp : public ::testing::Test {
 protected:
  ShimLookUp() { shim::device() = {}; }

  /// The tolerance is float32's, on the row's largest weight.
  static double error_of(std::span<const Layer> bands, const std::vector<int64_t>& indices) {
    Expected expected;
    for (const int64_t index : indices) {
      const std::vector<double> row = row_of(bands, index);
      const double peak = std::abs(std::ranges::max(row, {}, [](double x) { return std::abs(x); }));
      expected.values.insert(expected.values.end(), row.begin(), row.end());
      expected.tolerances.resize(expected.values.size(), 0x1p-19 * peak);
    }
    const std::vector<float> weights = look_up_on_shim(bands, indices);
    return worst_error({weights.begin(), weights.end()}, expected);
  }
};

TEST_F(ShimLookUp, EveryShapeAndCodingMatchesTheReferenceInOneLaunch) {
  for (const std::vector<Shape>& shapes : {small_shapes(), cuda_shapes()}) {
    for (Shape shape : shapes) {
      shape.out_factors.clear();
      shape.out_features = 35;
      for (const Coding& coding : kCodings) {
        RandomLayer layer(shape, coding, 1);
        layer.output.permutation.clear();
        shim::device().launches = 0;
        EXPECT_LE(error_of(std::array{layer.view()}, {34, 0}), 1) << shape << ", " << coding;
        EXPECT_EQ(shim::device().launches, 1);
      }
    }
  }
}

TEST_F(ShimLookUp, EachRowFindsItsBand) {
  for (const int count : {1, cuda::kMaxLayers}) {
    const Siblings bands({60, {4, 16}, 0, {}, kDefaultParts | kOutScale},
                         std::vector<int64_t>(count, 3), true);
    std::vector<int64_t> indices(3 * count);
    std::iota(indices.rbegin(), indices.rend(), 0);
    shim::device().launches = 0;
    EXPECT_LE(error_of(bands.views(), indices), 1) << count;
    EXPECT_EQ(shim::device().launches, 1);
  }
}

TEST_F(ShimLookUp, ARowTooWideForSharedMemoryIsRotatedInTheWorkspace) {
  const RandomLayer layer({9000, {36, 16, 16}, 20, {}, kDefaultParts}, coding_at(5), 2);
  ASSERT_GT(cuda::plan_look_up(layer.view(), 4, cuda::device_limits(0)).workspace_bytes, 0);
  EXPECT_LE(error_of(std::array{layer.view()}, {19, 3, 3, 0}), 1);
}

TEST_F(ShimLookUp, PermutationEntriesOutOfRangeTouchNothing) {
  RandomLayer layer({60, {6, 10}, 20, {}, kAllParts}, 3, 3);
  layer.output.permutation.clear();
  layer.input.permutation[0] = -1;
  layer.input.permutation[5] = 60;
  EXPECT_LE(error_of(std::array{layer.view()}, {7}), 1);
}

using ShimLookUpDeathTest = ShimLookUp;

TEST_F(ShimLookUpDeathTest, AnIndexOutOfRangeFailsAnAssertion) {
  GTEST_FLAG_SET(death_test_style, "threadsafe");
  const RandomLayer layer({16, {16}, 20, {}, 0}, 2, 4);
  for (const int64_t index : {-1, 20}) {
    EXPECT_DEATH(look_up_on_shim(std::array{layer.view()}, {index}),
                 "indices must lie in the embedding");
  }
}

}  // namespace
}  // namespace quip::kernels::testing
