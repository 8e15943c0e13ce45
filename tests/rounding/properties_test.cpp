// What must hold for any layer under the default options. Each trial draws a layer from its seed.
#include "tests/ops/banded.h"
#include "tests/support.h"

namespace quip::testing {
namespace {

struct Properties : ::testing::TestWithParam<int> {
  Properties() { at::manual_seed(GetParam()); }

  static int64_t between(int64_t low, int64_t high) {
    return at::randint(low, high, {}).item<int64_t>();
  }
  static Options options(int64_t bits = 4) {
    return Options()
        .bits(static_cast<double>(bits))
        .codebook(GetParam() % 2 == 0 ? "auto" : "grid");
  }
  static at::Tensor run(const LayerState& state, const at::Tensor& inputs) {
    return quip::linear(inputs, state.tensors, state.header);
  }
  /// Fitted to `inputs`, and judged on `others`.
  static double error_of(const at::Tensor& weight, const at::Tensor& inputs,
                         const at::Tensor& others, const Options& given = options()) {
    return relative_error(run(quantize_linear(weight, {}, inputs, given), others),
                          others.mm(weight.t()));
  }
};

TEST_P(Properties, ALayerIsItsDequantizedWeightAndItsDenseBias) {
  const int64_t features = between(2, 200);
  const at::Tensor weight = at::randn({between(1, 90), features});
  const at::Tensor bias = at::randn({weight.size(0)});
  const at::Tensor inputs = activations(300, features) + std::pow(10, between(-2, 3));
  const Options given = options(between(2, 5)).rotate_outputs(GetParam() % 3 == 0);
  const LayerState state = quantize_linear(weight, {}, inputs, given);
  const at::Tensor dense = dequantize(state.tensors, state.header).to(at::kDouble);
  for (const at::Tensor& tokens : {inputs, at::randn_like(inputs)}) {
    const at::Tensor output = run(state, tokens);
    EXPECT_LT(relative_error(output, tokens.to(at::kDouble).mm(dense.t())), 0.02);
    for (const double factor : {0.0, -1.0, 0x1p-60, 0x1p60}) {
      EXPECT_EQ(worst(run(state, tokens * factor), output * factor), 0) << factor;
    }
  }
  EXPECT_TRUE(run(quantize_linear(weight, bias, inputs, given), at::zeros({features})).equal(bias));
}

TEST_P(Properties, AFewMassiveTokensSpareTheOthers) {
  const at::Tensor weight = at::randn({64, 128});
  const at::Tensor inputs = at::randn({1024, 128});
  const at::Tensor others = at::randn({200, 128});
  const double without = error_of(weight, inputs, others);
  const at::Tensor token = at::zeros({128}).index_put_(
      {at::randint(128, {3}, at::kLong)}, at::randn({3}) * std::pow(10, between(2, 6)));
  inputs.slice(0, 0, 1024, 32).add_(token);
  EXPECT_LT(error_of(weight, inputs, others), 1.15 * without);
}

TEST_P(Properties, InputsThatCalibrationLeftQuietMayBeLoudLater) {
  const at::Tensor weight = at::randn({64, 128});
  const at::Tensor inputs = at::randn({1024, 128});
  const at::Tensor others = at::randn({200, 128});
  const double usual = error_of(weight, inputs, others);
  inputs.slice(1, 0, between(1, 128)).mul_(GetParam() == 0 ? 0 : std::pow(10, -GetParam()));
  EXPECT_LT(error_of(weight, inputs, others), 3.5 * usual);

  // The dense layer ignores these, however loud they get.
  weight.slice(1, 0, 8).zero_();
  const double before = error_of(weight, inputs, others);
  others.slice(1, 0, 8).mul_(100);
  EXPECT_LT(error_of(weight, inputs, others), 1.1 * before);
}

TEST_P(Properties, ANearlySilentLayerIsNotBentToCancelTheDrift) {
  const at::Tensor weight = at::randn({48, 64});
  const at::Tensor pattern = at::randn({1000, 64}) * (GetParam() % 2) + 1;
  rounding::Statistics statistics(rounding::DriftAt::kOutputs);
  statistics.add(pattern * std::pow(10, -2 - GetParam()), pattern.mm(at::randn({64, 48})));
  const rounding::Result result =
      rounding::quantize(weight, {}, std::move(statistics).finish(), resolve(options(), 4), 0);
  EXPECT_LT(relative_error(result.matrix.dequantize(), weight), 0.15);
}

TEST_P(Properties, TheUnitOfAnInputLeavesTheErrorAlike) {
  const at::Tensor weight = at::randn({96, 120});
  const at::Tensor inputs = activations(2000, 120);
  const at::Tensor units =
      at::pow(10, at::rand({120}) * 12 - 6).masked_fill_(at::rand({120}) < 0.15 * GetParam(), 1);
  const auto error = [&](const at::Tensor& factors) {
    const at::Tensor scaled = inputs * factors;
    return error_of(weight / factors, scaled.slice(0, 0, 1000), scaled.slice(0, 1000));
  };
  EXPECT_NEAR(error(units) / error(at::ones({120})), 1, 0.08);
}

TEST_P(Properties, NoFixedDampingDoesMuchBetterOnNewInputs) {
  const at::Tensor weight = at::randn({96, 160});
  const int64_t tokens = 200 << (GetParam() % 4);
  const at::Tensor spectrum = at::arange(1, 161, at::kFloat).pow(-0.15 * GetParam());
  const at::Tensor inputs = (at::randn({tokens + 500, 160}) * spectrum)
                                .mm(std::get<0>(at::linalg_qr(at::randn({160, 160}))));
  const auto error = [&](const Options& given) {
    return error_of(weight, inputs.slice(0, 0, tokens), inputs.slice(0, tokens), given);
  };
  const double chosen = error(options(3));
  for (const double damping : {0.01, 0.1, 1.0}) {
    EXPECT_LT(chosen, 1.06 * error(options(3).damping(damping))) << damping;
  }
}

TEST_P(Properties, RowsOfZerosStayExactBesideAMeanRow) {
  const at::Tensor weight = rows_about_a_mean(192, 40);
  const at::Tensor rows = at::randint(192, {3}, at::kLong);
  weight.index_fill_(0, rows, 0);
  const LayerState state = banded_state(weight, {{64, 4}, {128, 2}}, /*tied=*/GetParam() % 2 == 0);
  const at::Tensor dense = dequantize(state.tensors, state.header);
  EXPECT_LT(relative_error(dense, weight), 0.2);
  for (const at::Tensor& zeros :
       {dense.index_select(0, rows), quip::embedding(rows, state.tensors, state.header),
        run(state, at::randn({5, 40})).index_select(1, rows)}) {
    EXPECT_FALSE(zeros.any().item<bool>());
  }
}

INSTANTIATE_TEST_SUITE_P(Seeds, Properties, ::testing::Range(0, 7));

}  // namespace
}  // namespace quip::testing
