#include "rounding/forecast.h"

#include "format/state.h"
#include "rounding/method.h"
#include "tests/support.h"

namespace quip::testing {
namespace {

using ForecastTest = Seeded;

TEST_F(ForecastTest, ComesNearTheErrorOfEachRecipeAndGivesItsExactSize) {
  const at::Tensor weight =
      at::randn({192, 128}) * at::cat({at::ones({96, 1}), at::full({96, 1}, 4.0)});
  rounding::Statistics statistics;
  statistics.add(activations(2000, 128));
  const rounding::Moments inputs = std::move(statistics).finish();
  int index = 0;
  for (const Options& options :
       {Options(), Options().rounding("nearest"), Options().rotate_outputs(true),
        Options().min_max(true), Options().centre(false), Options().recipe("paper").range(3)}) {
    const Recipe recipe = resolve(options, 4);
    const rounding::Forecast forecast = rounding::forecast(weight, {}, inputs, recipe, 0);
    const rounding::QuantizedMatrix matrix =
        rounding::quantize(weight, {}, inputs, recipe, 0).matrix;
    EXPECT_EQ(format::store({matrix.bands, forecast.transforms}).bytes(),
              format::store(matrix).bytes())
        << index;

    const at::Tensor error = matrix.dequantize() - weight;
    const at::Tensor hessian =
        recipe.centre ? inputs.covariance : inputs.covariance.addr(inputs.mean, inputs.mean);
    const auto ratios = [&](const at::Tensor& found, const at::Tensor& foreseen) {
      return found.view({2, -1}).sum(1) / foreseen.view({2, -1}).sum(1) /
             recipe.coding().distortion;
    };
    // A width's step is a factor of about four.
    EXPECT_LT(ratios((error.mm(hessian) * error).sum(1), forecast.output_error)
                  .log2()
                  .abs()
                  .max()
                  .item<double>(),
              1)
        << index;
    EXPECT_LT(
        ratios(error.square().mean(1), forecast.weight_error).log2().abs().max().item<double>(), 1)
        << index;
    ++index;
  }
}

}  // namespace
}  // namespace quip::testing
