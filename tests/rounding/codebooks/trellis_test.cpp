// The trellis through the whole method, and the choice of a codebook.
#include "format/random_state.h"
#include "rounding/method.h"
#include "tests/ops/reference.h"

namespace quip::testing {
namespace {

using TrellisCodebook = Seeded;

Options trellis(double bits = 2) { return Options().codebook("trellis").bits(bits); }

/// The squared error of the weight that a state's bytes stand for, by the format's definition.
double squared_error(const at::Tensor& weight, const at::Tensor& inputs, const Options& options) {
  const at::Tensor stored = Reference(quantize_linear(weight, {}, inputs, options)).weight();
  const at::Tensor centred = (inputs - inputs.mean(0)).to(at::kDouble);
  return std::pow(
      relative_error(at::mm(centred, stored.t()), at::mm(centred, weight.to(at::kDouble).t())), 2);
}

double over_the_grid(const at::Tensor& weight, const at::Tensor& inputs, Options options) {
  const double error = squared_error(weight, inputs, options.codebook("trellis"));
  return error / squared_error(weight, inputs, options.codebook("grid"));
}

TEST_F(TrellisCodebook, LosesFarLessThanTheGridInTheSameBytes) {
  const at::Tensor weight = at::randn({128, 512});
  const at::Tensor white = at::cat({at::eye(512), -at::eye(512)});
  const at::Tensor correlated = activations(4096, 512);
  for (const auto& [bits, most] : {std::pair{2, 0.64}, {3, 0.66}, {4, 0.55}}) {
    EXPECT_LT(over_the_grid(weight, white, trellis(bits)), most) << bits;
    EXPECT_LT(over_the_grid(weight, correlated, trellis(bits)), 1.1 * most) << bits;
    EXPECT_EQ(format::random_state(512, 128, trellis(bits)).bytes(),
              format::random_state(512, 128, trellis(bits).codebook("grid")).bytes());
  }
}

// A rotation makes most rows Gaussian. Rotating a row that was built from its factors undoes that.
TEST_F(TrellisCodebook, BeatsTheGridUnderHeavyTails) {
  const at::Tensor cauchy = at::randn({64, 256}) / at::randn({64, 256}).abs().clamp_min(0.05);
  const at::Tensor inputs = at::randn({2048, 256});
  for (const int bits : {2, 3, 4}) {
    const Options options = trellis(bits).rescale(false);
    const LayerState probe = quantize_linear(cauchy, {}, inputs, options);
    const at::Tensor factors =
        probe.tensors[LayerState::kInFactors].to(at::kFloat).view({2, 16, 16});
    const at::Tensor spiky = kronecker(cauchy, factors.unbind(), {}, /*inverse=*/true) *
                             probe.tensors[LayerState::kInScale];
    EXPECT_LT(over_the_grid(cauchy, inputs, options), 0.75) << bits;
    EXPECT_LT(over_the_grid(spiky, inputs, options), 1) << bits;
  }
}

TEST_F(TrellisCodebook, KeepsZeroRowsZeroAndFollowsConstantOnes) {
  at::Tensor weight = at::randn({20, 96});
  weight[3].zero_();
  weight[7].fill_(2);
  weight[19].fill_(-1e-6);
  for (const int bits : {2, 3, 4}) {
    const LayerState state = quantize_linear(weight, {}, at::randn({999, 96}), trellis(bits));
    const at::Tensor rounded = dequantize(state.tensors, state.header);
    EXPECT_EQ(rounded[3].abs().max().item<double>(), 0);
    for (const int row : {7, 19}) {
      EXPECT_LT(relative_error(rounded[row], weight[row]), 1.6 / (1 << bits)) << bits;
    }
  }
}

// The padding of the last tile is part of the chain, so it must survive every step.
TEST_F(TrellisCodebook, WorksAtWidthsThatFillNoTile) {
  for (const int64_t width : {1, 5, 31, 33, 48, 80, 200}) {
    const at::Tensor weight = at::randn({37, width});
    const at::Tensor inputs = at::randn({999, width});
    for (const int bits : {2, 3, 4}) {
      EXPECT_LT(squared_error(weight, inputs, trellis(bits)), 1.8 / (1 << 2 * bits))
          << width << " at " << bits;
    }
    const LayerState state = quantize_linear(weight, {}, inputs, trellis(3));
    const at::Tensor rows = at::tensor({36, 0, 17}, at::kLong);
    EXPECT_LT(worst(quip::embedding(rows, state.tensors, state.header),
                    Reference(state).weight().index_select(0, rows)),
              1e-5);
  }
}

TEST_F(TrellisCodebook, TwoSidedRoundingLowersTheTwoSidedLoss) {
  const at::Tensor weight = at::randn({256, 80});
  const at::Tensor curvature = at::cov(activations(2000, 256).t());
  const rounding::Moments white{.tokens = 9999, .mean = at::zeros({80}), .covariance = at::eye(80)};
  const auto loss = [&](const at::Tensor& output_hessian) {
    const at::Tensor error =
        rounding::quantize(weight, {}, white, resolve_alone(trellis()), 0, {output_hessian})
            .matrix.dequantize() -
        weight;
    return (at::mm(curvature, error) * error).sum().item<double>();
  };
  EXPECT_LT(loss(curvature), 0.7 * loss({}));
}

TEST_F(TrellisCodebook, IsTheDefaultUnlessAnOptionIsAboutTheGrid) {
  const auto is_trellis = [](const Options& options) {
    const Codebook body = resolve(options, 2).codebook;
    EXPECT_EQ(resolve(options, 4, /*tied=*/true).codebook, body);
    return body == Codebook::kTrellis;
  };
  EXPECT_TRUE(is_trellis({}));
  EXPECT_TRUE(is_trellis(Options().recipe("best").tune_codes(false).rotate(true)));
  EXPECT_TRUE(is_trellis(trellis().recipe("paper").rounding("ldlq").range(0.0).min_max(false)));
  for (const Options& options :
       {Options().recipe("paper"), Options().rounding("ldlq"), Options().range(0.0),
        Options().min_max(false), Options().processing("baseline"), Options().rotate(false),
        Options().recipe("best").tune_codes(true), Options().codebook("grid")}) {
    EXPECT_FALSE(is_trellis(options));
  }

  const at::Tensor inputs = at::randn({999, 64});
  QuIPLinear layer(64, 16);
  EXPECT_EQ(quantize_linear(layer->weight, {}, inputs, {}).header[1], 2);
  layer->quantize(inputs);
  EXPECT_EQ(layer->state().header[1], 2);
}

TEST_F(TrellisCodebook, GivesWayToTheGridWhereThatLosesLessUnlessItIsNamed) {
  const auto check = [](const at::Tensor& inputs, Options options, const std::string& better) {
    const at::Tensor weight = at::randn({48, inputs.size(1)});
    const LayerState chosen = quantize_linear(weight, {}, inputs, options.codebook("auto"));
    const LayerState named = quantize_linear(weight, {}, inputs, options.codebook(better));
    EXPECT_EQ(chosen.codebook(), better);
    EXPECT_TRUE(chosen.tensors[LayerState::kCodes].equal(named.tensors[LayerState::kCodes]));
    EXPECT_EQ(over_the_grid(weight, inputs, options) > 1, better == "grid");
  };
  check(activations(2000, 256), {}, "trellis");
  check(at::randn({2000, 256}) * at::logspace(-4, 4, 256), Options().damping(0.0), "grid");
  check(at::randn({2000, 4}), Options().bits(3), "grid");
}

TEST_F(TrellisCodebook, RefusesWhatOnlyTheGridCanDo) {
  const std::string rest = " makes no sense with codebook='trellis'; it is for 'grid'";
  EXPECT_ERROR(trellis().rounding("nearest").validate(), "a rounding other than 'ldlq'" + rest);
  EXPECT_ERROR(trellis().range(2.0).validate(), "range" + rest);
  EXPECT_ERROR(trellis().min_max(true).validate(), "min_max" + rest);
  EXPECT_ERROR(trellis().processing("baseline").validate(), "processing='baseline'" + rest);
  EXPECT_ERROR(trellis().rotate(false).validate(), "rotate=false" + rest);
  EXPECT_ERROR(trellis().recipe("best").tune_codes(true).validate(), "tune_codes" + rest);
  EXPECT_ERROR(Options().codebook("e8").validate(),
               "codebook must be 'auto', 'trellis' or 'grid', got 'e8'");

  LayerState state = format::random_state(8, 8, trellis(4));
  state.header = {1, 2, 4, 1 << 20, 8, 0, 0, 0, 0, 0, 0, 0, 0};
  EXPECT_ERROR(dequantize(state.tensors, state.header),
               "input width must be at most 545462 for this codebook at 4 bits, got 1048576");
}

}  // namespace
}  // namespace quip::testing
