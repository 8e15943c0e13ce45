#include "rounding/drift.h"

#include "options/recipe.h"
#include "rounding/method.h"
#include "rounding/statistics.h"
#include "tests/support.h"

namespace quip::testing {
namespace {

/// A drift that is `map` times the inputs, plus white noise.
struct DriftCorrection : Seeded {
  static constexpr int64_t kInputs = 192;
  static constexpr int64_t kRows = 64;

  static rounding::Moments moments(const at::Tensor& map, int64_t tokens, int64_t batches) {
    rounding::Statistics statistics(rounding::DriftAt::kOutputs);
    for (const at::Tensor& x : at::randn({tokens, kInputs}).chunk(batches)) {
      statistics.add(x, at::mm(x, map.t()) + at::randn({x.size(0), kRows}));
    }
    return std::move(statistics).finish();
  }

  /// For each row, the mean square on new tokens of what a fit leaves of the map.
  static std::pair<at::Tensor, at::Tensor> plain_and_shrunk(const at::Tensor& map, int64_t tokens) {
    const rounding::Moments found = moments(map, tokens, 4);
    constexpr double kRidge = 0.01;
    const at::Tensor damped = found.covariance + kRidge * at::eye(kInputs);
    const auto factorization =
        rounding::Factorization::of(damped).value_or(rounding::Factorization());
    const rounding::ShrunkFit fit(damped, kRidge, factorization);
    const auto left = [&](const at::Tensor& fitted) { return (fitted.t() - map).square().sum(1); };
    return {left(factorization.solve(found.drift.t())),
            left(fit(found.drift.t(), found.drift_noise.t()))};
  }
};

TEST_F(DriftCorrection, TheNoiseIsAsLargeAsTheSamplingError) {
  for (const int64_t batches : {1, 2, 3, 8}) {
    const rounding::Moments found = moments(at::zeros({kRows, kInputs}), 1200, batches);
    EXPECT_NEAR((found.drift_noise.norm() / found.drift.norm()).item<double>(), 1, 0.05) << batches;
  }
}

TEST_F(DriftCorrection, EachRowKeepsItsSignalAndDropsItsNoise) {
  const at::Tensor map = at::randn({kRows, kInputs}) * 0.3;
  map.slice(0, kRows / 2).zero_();
  const auto [plain, shrunk] = plain_and_shrunk(map, 2000);
  const auto mean = [](const at::Tensor& rows, int half) {
    return rows.chunk(2)[half].mean().item<double>();
  };
  EXPECT_LT(mean(shrunk, 0), 0.03 * mean(map.square().sum(1), 0));
  EXPECT_LT(mean(shrunk, 1), 0.1 * mean(plain, 1));
}

TEST_F(DriftCorrection, AWeakSignalGainsWhereLeastSquaresLoses) {
  const at::Tensor map = at::randn({kRows, kInputs}) * 0.02;
  const auto [plain, shrunk] = plain_and_shrunk(map, 2000);
  const auto uncorrected = map.square().sum().item<double>();
  EXPECT_GT(plain.sum().item<double>(), uncorrected);
  EXPECT_LT(shrunk.sum().item<double>(), 0.7 * uncorrected);
}

TEST_F(DriftCorrection, PureNoiseBarelyMovesALayerThatShrinksItsFits) {
  const at::Tensor weight = at::randn({kRows, kInputs}) * 0.1;
  const rounding::Moments noisy = moments(at::zeros_like(weight), 1000, 4);
  const auto error = [&](bool shrinks_fits, double drift) {
    Recipe recipe = resolve(Options().codebook("trellis").damping(0.3).drift(drift), 4);
    recipe.shrinks_fits = shrinks_fits;
    const at::Tensor rounded = rounding::quantize(weight, {}, noisy, recipe, 0).matrix.dequantize();
    return (rounded - weight).square().sum().item<double>();
  };
  EXPECT_LT(error(true, 1), 1.5 * error(true, 0));
  EXPECT_GT(error(false, 1), 3 * error(false, 0));
}

}  // namespace
}  // namespace quip::testing
