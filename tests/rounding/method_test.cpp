#include "rounding/method.h"

#include "tests/support.h"

namespace quip::testing {
namespace {

using Method = Seeded;

rounding::Moments moments_of(const at::Tensor& inputs, const at::Tensor& dense = {}) {
  rounding::Statistics statistics;
  statistics.add(inputs, dense.defined() ? dense - inputs : dense);
  return std::move(statistics).finish();
}

rounding::Result quantize_matrix(const at::Tensor& weight, const rounding::Moments& inputs,
                                 const Options& options) {
  return rounding::quantize(weight, {}, inputs, resolve_alone(options), 0);
}

double output_error(const at::Tensor& weight, const at::Tensor& inputs, const Options& options) {
  const LayerState state = quantize_linear(weight, {}, inputs, options);
  return relative_error(quip::linear(inputs, state.tensors, state.header),
                        at::mm(inputs.to(at::kFloat), weight.t()));
}

TEST_F(Method, NearsTheBestUniformGridOnWhiteNoise) {
  // The best uniform grids for a Gaussian have mean squared errors D of 0.119, 0.0374 and 0.0115.
  // At a gain of one that becomes D / (1 - D).
  const at::Tensor weight = at::randn({256, 256});
  const rounding::Moments white{
      .tokens = 9999, .mean = at::zeros({256}), .covariance = at::eye(256)};
  const auto squared_error = [&](const Options& options) {
    return std::pow(
        relative_error(quantize_matrix(weight, white, options).matrix.dequantize(), weight), 2);
  };
  EXPECT_NEAR(squared_error(Options().codebook("grid").bits(2)), 0.135, 0.01);
  EXPECT_NEAR(squared_error(Options().codebook("grid").bits(3)), 0.0389, 0.003);
  EXPECT_NEAR(squared_error(Options().codebook("grid").bits(4)), 0.0116, 0.001);
  EXPECT_NEAR(squared_error(Options().recipe("paper")), 0.215, 0.01);
}

TEST_F(Method, FeedbackAndTheDefaultRecipeEachCutTheError) {
  const at::Tensor weight = at::randn({96, 200}) * at::randn({96, 1}).exp();
  const at::Tensor inputs = activations(2000, 200);
  const double no_feedback = output_error(weight, inputs, Options().recipe("paper").damping(100));
  const double paper = output_error(weight, inputs, Options().recipe("paper"));
  EXPECT_LT(paper, 0.6 * no_feedback);
  EXPECT_LT(output_error(weight, inputs, {}), 0.8 * paper);
}

TEST_F(Method, ReportsTheErrorThatItMakesBesideTheCentresShare) {
  const at::Tensor weight = at::randn({50, 70});
  const at::Tensor inputs = activations(500, 70);
  const rounding::Result result = quantize_matrix(weight, moments_of(inputs), {});
  const at::Tensor expected = at::mm(inputs, weight.t());
  const at::Tensor actual = result.matrix.forward(inputs);
  const at::Tensor shares = inputs.mv(result.matrix.transforms.share_weights());
  const auto explained = [&](const at::Tensor& outputs) {
    return shares.outer(outputs.t().mv(shares)) / shares.dot(shares);
  };
  EXPECT_LT(worst(explained(actual), explained(expected)), 1e-3);
  EXPECT_NEAR(result.error.value_or(-1),
              relative_error(actual - explained(expected), expected - explained(expected)), 1e-3);
}

TEST_F(Method, DriftCorrectionCancelsTheErrorOfEarlierLayers) {
  const at::Tensor weight = at::randn({40, 64});
  const at::Tensor dense = at::randn({4000, 64}) + 1;
  const at::Tensor drifted = at::mm(dense, at::eye(64) + 0.04 * at::randn({64, 64}));
  for (const bool centre : {true, false}) {
    const auto error = [&](double drift) {
      const Options options = Options().bits(4).drift(drift).centre(centre).damping(0.001);
      return relative_error(
          quantize_matrix(weight, moments_of(drifted, dense), options).matrix.forward(drifted),
          at::mm(dense, weight.t()));
    };
    EXPECT_LT(error(1), 0.5 * error(0));
  }
}

TEST_F(Method, BalancingProtectsSmallOutputsFromHugeOnes) {
  at::Tensor weight = at::randn({64, 64});
  weight[0] *= 100;
  const rounding::Moments inputs = moments_of(at::randn({500, 64}));
  const auto error_of_small_rows = [&](bool balance) {
    const at::Tensor rounded =
        quantize_matrix(weight, inputs, Options().rotate_outputs(true).balance(balance))
            .matrix.dequantize();
    return relative_error(rounded.slice(0, 1), weight.slice(0, 1));
  };
  EXPECT_LT(error_of_small_rows(true), 0.3 * error_of_small_rows(false));
}

TEST_F(Method, AFewTokensDoNotSpoilTheWeights) {
  const at::Tensor weight = at::randn({64, 256});
  for (const int64_t tokens : {1, 2, 4}) {
    const rounding::Result result =
        quantize_matrix(weight, moments_of(at::randn({tokens, 256}).relu()), {});
    EXPECT_LT(relative_error(result.matrix.dequantize(), weight), 0.45) << tokens;
    EXPECT_EQ(result.error.has_value(), tokens > 1);
  }
}

TEST_F(Method, WorksAtAnyWidth) {
  for (const char* recipe : {"default", "paper"}) {
    for (const int64_t width : {1, 251, 514}) {
      const Options options = Options().bits(4).recipe(recipe).rotate_outputs(true);
      EXPECT_LT(output_error(at::randn({24, width}), at::randn({600, width}), options), 0.2)
          << width;
      EXPECT_LT(output_error(at::randn({width, 24}), at::randn({600, 24}), options), 0.2) << width;
    }
    const LayerState prime =
        quantize_linear(at::randn({251, 251}), {}, at::randn({9, 251}), Options().recipe(recipe));
    EXPECT_LT(prime.tensors[LayerState::kInFactors].numel(), 4 * 251);
  }
  EXPECT_LT(output_error(at::randn({10920, 24}), at::randn({100, 24}),
                         Options().bits(4).rotate_outputs(true)),
            0.2);
  EXPECT_LT(output_error(at::randn({8, 10920}), at::randn({16, 10920}), Options().bits(4)), 0.2);
}

TEST_F(Method, RaisesTheDampingOfASingularHessian) {
  at::Tensor inputs = at::randn({8, 256});
  inputs.select(1, 0).zero_();
  inputs.select(1, 1).copy_(inputs.select(1, 2));
  inputs.select(1, 3).mul_(1e6);
  at::Tensor weight = at::randn({64, 256});
  weight.select(1, 9).zero_();
  weight[5].zero_();
  for (const char* recipe : {"default", "paper"}) {
    EXPECT_LT(output_error(weight, inputs, Options().recipe(recipe)), 0.5) << recipe;
    const rounding::Result undamped =
        quantize_matrix(weight, moments_of(inputs), Options().recipe(recipe).damping(0));
    EXPECT_GT(undamped.damping, 0);
    EXPECT_TRUE(undamped.matrix.forward(inputs).isfinite().all().item<bool>());
  }
}

TEST_F(Method, HandlesExtremeButValidValues) {
  const at::Tensor weight = at::randn({32, 32});
  const at::Tensor inputs = at::randn({200, 32});
  for (const char* recipe : {"default", "paper"}) {
    const Options options = Options().bits(4).recipe(recipe);
    EXPECT_LT(output_error(weight * 0.01, (inputs * 1000 + 59000).clamp_max(65000).to(at::kHalf),
                           options),
              0.2);
    EXPECT_LT(output_error(weight * 1e-8, inputs * 1e-8, options), 0.2);
    EXPECT_LT(output_error(weight * 1e8, inputs * 1e8, options), 0.2);
    EXPECT_LT(output_error(weight, inputs[0].expand({5, 32}), options), 0.2);
    const LayerState zero = quantize_linear(weight * 0, {}, inputs * 0, options);
    EXPECT_EQ(worst(quip::linear(inputs, zero.tensors, zero.header), inputs * 0), 0);
  }
}

TEST_F(Method, ViewsGiveTheResultOfACopy) {
  const at::Tensor weight = at::randn({20, 30});
  const at::Tensor bias = at::randn({20});
  const at::Tensor inputs = at::randn({100, 30});
  const LayerState expected = quantize_linear(weight, bias, inputs, {});
  for (size_t i = 0; i < views_of(weight).size(); ++i) {
    EXPECT_TRUE(
        same_state(quantize_linear(views_of(weight)[i], views_of(bias)[i], views_of(inputs)[i], {}),
                   expected));
  }
}

TEST_F(Method, NamesTheBadArgument) {
  const at::Tensor weight = at::ones({3, 4});
  const at::Tensor inputs = at::ones({2, 4});
  const auto with = [&](const Options& options) { quantize_linear(weight, {}, inputs, options); };
  EXPECT_ERROR(with(Options().bits(1)), "bits must be 2, 3, 4, 6 or 8, got 1");
  EXPECT_ERROR(with(Options().head_bits(7)), "head_bits, unless 0, must be 2, 3, 4, 6 or 8, got 7");
  EXPECT_ERROR(with(Options().layer_bits({{"fc", 9}})),
               "layer_bits of 'fc' must be 2, 3, 4, 6 or 8, got 9");
  EXPECT_ERROR(with(Options().recipe("fast")),
               "recipe must be 'default', 'paper' or 'best', got 'fast'");
  EXPECT_ERROR(with(Options().damping(-1)), "damping must be from 0 to 100, got -1");
  EXPECT_ERROR(with(Options().drift(NAN)), "drift must be from 0 to 1, got nan");
  EXPECT_ERROR(quantize_linear(weight / 0, {}, inputs, {}), "weight must be finite");
  EXPECT_ERROR(quantize_linear(weight, {}, inputs / 0, {}), "inputs must be finite");
  EXPECT_ERROR(quantize_linear(weight, {}, inputs.t(), {}),
               "the last dimension of inputs must be 4");
  EXPECT_ERROR(quantize_linear(weight, {}, at::ones({0, 4}), {}),
               "inputs must hold at least one row");
  EXPECT_ERROR(quantize_linear(weight, at::ones({4}), inputs, {}),
               "bias must have shape [3], got [4]");
  EXPECT_ERROR(quantize_linear(weight, at::zeros({3}) / 0, inputs, {}),
               "bias must hold numbers, got NaN");
  EXPECT_ERROR(quantize_linear(weight, at::ones({3}, at::kLong), inputs, {}),
               "bias must be float32, bfloat16, float16 or float64, got Long");
  const at::Tensor wide = at::ones({1, 131073});
  EXPECT_ERROR(quantize_linear(wide, {}, wide, {}), "1 to 131072 inputs, got shape [1, 131073]");
}

}  // namespace
}  // namespace quip::testing
