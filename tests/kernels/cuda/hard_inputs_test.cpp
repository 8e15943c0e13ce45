// What the fused kernel and the tensor cores' must both get right.
#include <gtest/gtest.h>

#include <cmath>
#include <limits>

#include "tests/kernels/cuda/run_on_shim.h"

namespace quip::kernels::testing {
namespace {

/// The parameter says whether the layer runs on the tensor cores.
class ShimHardInputs : public ::testing::TestWithParam<bool> {
 protected:
  ShimHardInputs() { cuda::shim::device() = {}; }

  static std::vector<double> outputs_of(const Layer& layer, Batch batch) {
    if (GetParam()) {
      run_gemm_on_shim(layer, batch);
    } else {
      run_fused_on_shim(layer, batch);
    }
    return batch.outputs();
  }
};

TEST_P(ShimHardInputs, ExtremeInputsStayWithTheirToken) {
  const RandomLayer layer({500, {2, 16, 16}, 40, {2, 24}, kBias}, 2, 11);
  const int64_t features = layer.shape.in_features;
  std::vector<double> values = random_inputs(layer.view(), 6, 12);
  const double scales[] = {0, 1e-38, 1e30, 1, 1, 1};
  for (size_t i = 0; i < values.size(); ++i) values[i] *= scales[i / features];
  const Batch finite(layer.view(), Scalar::kFloat32, values);
  const std::vector<double> before = outputs_of(layer.view(), finite);
  EXPECT_LE(worst_error(before, reference(layer.view(), finite)), 1);

  values[3 * features + 1] = std::numeric_limits<double>::quiet_NaN();
  values[4 * features + 2] = std::numeric_limits<double>::infinity();
  const std::vector<double> outputs =
      outputs_of(layer.view(), {layer.view(), Scalar::kFloat32, values});
  for (size_t i = 0; i < outputs.size(); ++i) {
    const size_t token = i / layer.shape.out_features;
    EXPECT_TRUE(token == 3 || token == 4 ? !std::isfinite(outputs[i]) : outputs[i] == before[i])
        << i;
  }
}

TEST_P(ShimHardInputs, PermutationEntriesOutOfRangeTouchNothing) {
  RandomLayer layer({500, {2, 16, 16}, 260, {17, 16}, kAllParts}, 2, 13);
  for (std::vector<int32_t>* entries : {&layer.input.permutation, &layer.output.permutation}) {
    (*entries)[0] = -1;
    (*entries)[5] = static_cast<int32_t>(entries->size());
    (*entries)[9] = std::numeric_limits<int32_t>::max();
    (*entries)[11] = std::numeric_limits<int32_t>::min();
  }
  const Batch batch = random_batch(layer.view(), 2);
  EXPECT_LE(worst_error(outputs_of(layer.view(), batch), reference(layer.view(), batch)), 1);
}

TEST_P(ShimHardInputs, AFineCentreComesOffTheInputs) {
  for (const unsigned parts : {kAffineParts, kAllParts}) {
    const RandomLayer layer({60, {6, 10}, 17, {3, 6}, parts}, 4, 14);
    const std::vector<BFloat16Bits> fine(layer.centre.rbegin(), layer.centre.rend());
    Layer view = layer.view();
    view.fine_centre = fine.data();
    const Batch batch(view, Scalar::kFloat64, random_inputs(view, 2, 15));
    EXPECT_LE(worst_error(outputs_of(view, batch), reference(view, batch, Activations::kInt8)), 1);
  }
}

// Beside an outlier, small inputs round to zero. A zero point's term must see them that way too.
TEST_P(ShimHardInputs, ZeroPointsKeepTheAccuracyOfTheGrid) {
  const RandomLayer layer({60, {}, 70, {5, 16}, kAllParts | kZeroPoints}, 3, 7);
  std::vector<double> values = random_inputs(layer.view(), 2, 8);
  for (size_t i = 0; i < values.size(); ++i) values[i] += i % 60 == 0 ? 8000 : 20;
  const Batch batch(layer.view(), Scalar::kFloat16, values);
  const Expected expected = reference(layer.view(), batch, Activations::kInt8);
  EXPECT_LE(worst_error(outputs_of(layer.view(), batch), expected), 1);
}

INSTANTIATE_TEST_SUITE_P(Each, ShimHardInputs, ::testing::Bool(),
                         [](const auto& test) { return test.param ? "gemm" : "fused"; });

}  // namespace
}  // namespace quip::kernels::testing
