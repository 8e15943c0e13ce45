// The paper's roundings and processings, and the diagnostics.
#include <ATen/CPUGeneratorImpl.h>

#include "tests/ops/reference.h"
#include "tests/rounding/optq.h"

namespace quip::testing {
namespace {

constexpr std::array kRoundings = {
    "ldlq",        "nearest", "stochastic", "ldlq_stochastic",      "greedy",
    "ldlq_greedy", "ldlq_rg", "clamp_safe", "clamp_safe_stochastic"};

struct Variants : Seeded {
  LayerState quantized(const Options& options) const {
    return quantize_linear(weight, {}, inputs, options);
  }
  double error_under(const Options& options) const {
    const LayerState state = quantized(options);
    const at::Tensor output = quip::linear(inputs, state.tensors, state.header);
    EXPECT_LE(Reference(state).excess(inputs, output), 1);
    return relative_error(output, at::mm(inputs, weight.t()));
  }
  static Options paper() { return Options().recipe("paper"); }

  const at::Tensor weight = at::randn({45, 70}) + at::randn({45, 1}) / 2;
  const at::Tensor inputs = activations(300, 70);
  const at::Tensor hessian = at::mm(inputs.t().to(at::kDouble), inputs.to(at::kDouble)) / 300;
};

/// The appendix's greedy update, one weight at a time, by trying every level.
at::Tensor plain_greedy(const at::Tensor& weight, const at::Tensor& hessian,
                        const at::Tensor& start, int passes) {
  const at::Tensor codes = start.to(at::kDouble).clone();
  const at::Tensor levels = at::arange(4, at::kDouble);
  for (int step = 0; step < passes * weight.size(1); ++step) {
    const int64_t j = step % weight.size(1);
    const at::Tensor moves = levels - codes.slice(1, j, j + 1);
    const at::Tensor slope = at::mv(codes - weight, hessian[j]).unsqueeze(1);
    codes.select(1, j).copy_((2 * moves * slope + moves.square() * hessian[j][j]).argmin(1));
  }
  return codes.to(at::kByte);
}

TEST_F(Variants, GreedyRoundingsGiveTheCodesOfCoordinateDescent) {
  // Wider than one band of the triangular products.
  constexpr int64_t kSize = 400;
  const at::Tensor x = activations(2 * kSize, kSize).to(at::kDouble);
  const at::Tensor h = at::mm(x.t(), x);
  const at::Tensor w = at::rand({12, kSize}, at::kDouble) * 4 - 0.5;
  const auto codes = [&](const char* rounding) {
    return round_to_grid(w, h, Options().rounding(rounding).greedy_passes(3));
  };
  EXPECT_TRUE(codes("greedy").equal(plain_greedy(w, h, w, 3)));
  EXPECT_TRUE(codes("ldlq_greedy").equal(plain_greedy(w, h, ldlq(w, h, 2), 3)));

  const at::Tensor order = h.diag().argsort(0, /*descending=*/true);
  const at::Tensor sorted_w = w.index_select(1, order);
  const at::Tensor sorted_h = h.index_select(0, order).index_select(1, order);
  EXPECT_TRUE(codes("ldlq_rg").index_select(1, order).equal(
      plain_greedy(sorted_w, sorted_h, ldlq(sorted_w, sorted_h, 2), 3)));
  EXPECT_TRUE(round_to_grid(w, h, Options().rounding("nearest"))
                  .equal(w.round().clamp(0, 3).to(at::kByte)));
}

TEST_F(Variants, EveryRoundingRunsOnTheKernelsUnderEveryProcessing) {
  for (Options options : {Options(), paper(), paper().processing("baseline")}) {
    std::map<std::string, double> errors;
    for (const char* rounding : kRoundings) {
      errors[rounding] = error_under(options.bits(3).rounding(rounding));
      EXPECT_LT(errors[rounding], 0.5) << rounding;
    }
    for (const char* adaptive : {"ldlq", "greedy", "ldlq_greedy", "ldlq_rg", "clamp_safe"}) {
      EXPECT_LT(errors[adaptive], errors["nearest"]) << adaptive;
    }
    EXPECT_LT(errors["nearest"], errors["stochastic"]);
    EXPECT_LT(errors["ldlq"], errors["ldlq_stochastic"]);
  }
}

TEST_F(Variants, TheBaselineWithLdlqIsOptq) {
  const LayerState state = quantized(paper().bits(3).processing("baseline"));
  const at::Tensor low = weight.amin(1, /*keepdim=*/true).clamp_max(0);
  const at::Tensor high = weight.amax(1, /*keepdim=*/true).clamp_min(0);
  const at::Tensor scale = ((high - low) / 7).to(at::kBFloat16).to(at::kFloat);
  const at::Tensor zero = (-low / scale).round();
  const at::Tensor damped = hessian + 0.01 * hessian.diag().mean() * at::eye(70);
  const at::Tensor expected = scale * (optq(weight / scale + zero, damped, 3) - zero);
  // In float32 a target next to a tie may fall the other way, and take the rest of its row along.
  const at::Tensor row_errors = (dequantize(state.tensors, state.header) - expected).abs().amax(1);
  EXPECT_LE((row_errors > 1e-5).sum().item<int64_t>(), 1);
}

TEST_F(Variants, AMinMaxGridHoldsZeroAndRowsOfOneSign) {
  const at::Tensor rows =
      at::tensor({0, 0, 0, 1, 2, 3, -3, -1, 0, -1, 0, 2}).view({4, 3}).to(at::kFloat);
  const LayerState state = quantize_linear(rows, {}, at::eye(3), paper().processing("baseline"));
  EXPECT_TRUE(dequantize(state.tensors, state.header).equal(rows));
}

TEST_F(Variants, EachStepOfTheProcessingHasItsOwnSwitch) {
  using enum LayerState::Entry;
  for (int steps = 0; steps < 32; ++steps) {
    const bool rescale = (steps & 1) != 0;
    const bool rotate = (steps & 2) != 0;
    const bool rotate_outputs = (steps & 4) != 0;
    const bool min_max = (steps & 8) != 0;
    const bool permute = (steps & 16) != 0 && (rotate || rotate_outputs);
    const Options options = paper()
                                .bits(4)
                                .rescale(rescale)
                                .rotate(rotate)
                                .rotate_outputs(rotate_outputs)
                                .min_max(min_max)
                                .permute(permute);
    const LayerState state = quantized(options);
    EXPECT_EQ((state.tensors[kInScale] != 1).any().item<bool>(), rescale);
    EXPECT_EQ(state.tensors[kInFactors].numel() != 0, rotate);
    EXPECT_EQ(state.tensors[kOutFactors].numel() != 0, rotate_outputs);
    EXPECT_EQ(state.tensors[kInPermutation].numel() != 0, permute && rotate);
    EXPECT_EQ(state.tensors[kRowScale].dim() == 2, min_max);
    // Rescaling spreads the columns' sizes. Unless they are mixed again, a fixed range clips some.
    const bool clips = rescale && !rotate && !min_max;
    EXPECT_LT(error_under(options), clips ? 0.35 : 0.2) << steps;
  }
  for (Options options : {Options(), paper()}) {
    for (const int64_t factors : {2, 3, 4}) {
      const std::vector<int64_t> header = quantized(options.bits(4).factors(factors)).header;
      EXPECT_EQ(std::count(header.begin() + 5, header.begin() + 9, 0), 4 - factors);
      EXPECT_LT(error_under(options), 0.2);
    }
  }
}

TEST_F(Variants, StochasticRoundingFollowsItsSeedAlone) {
  const at::Generator& global = at::detail::getDefaultCPUGenerator();
  const at::Tensor before = global.get_state();
  for (const char* rounding : {"stochastic", "ldlq_stochastic", "clamp_safe_stochastic"}) {
    Options options = Options().processing("baseline").rounding(rounding);
    const LayerState first = quantized(options);
    EXPECT_TRUE(same_state(quantized(options), first));
    EXPECT_FALSE(same_state(quantized(options.seed(1)), first));
  }
  EXPECT_TRUE(global.get_state().equal(before));
}

TEST_F(Variants, EveryRoundingTakesDegenerateLayers) {
  for (const char* rounding : kRoundings) {
    for (const char* processing : {"incoherence", "baseline"}) {
      const Options options = paper().rounding(rounding).processing(processing).damping(0);
      for (const auto& [w, x] : {std::pair{weight, inputs.slice(0, 0, 2)},
                                 {weight * 0, inputs * 0},
                                 {weight.slice(1, 0, 1), inputs.slice(1, 0, 1)},
                                 {weight * 1e-8, inputs * 1e-8},
                                 {weight * 1e8, inputs * 1e8}}) {
        const LayerState state = quantize_linear(w, {}, x, options);
        EXPECT_TRUE(quip::linear(x, state.tensors, state.header).isfinite().all().item<bool>());
      }
    }
  }
}

TEST_F(Variants, DiagnosticsFollowTheirDefinitions) {
  const Options options = paper().processing("baseline");
  const Diagnostics found = diagnose(weight, inputs, options);
  const auto expect_close = [](double actual, const at::Tensor& expected) {
    EXPECT_NEAR(actual, expected.item<double>(), 2e-3 * expected.item<double>());
  };
  const at::Tensor error = Reference(quantized(options)).weight() - weight;
  expect_close(found.proxy_loss, at::mm(at::mm(error, hessian), error.t()).trace());
  expect_close(found.mu_weight_before, weight.abs().max() * std::sqrt(45 * 70) / weight.norm());
  const auto [values, vectors] = at::linalg_eigh(hessian);
  expect_close(found.mu_hessian_before, vectors.abs().max() * std::sqrt(70));
  EXPECT_NEAR(found.mu_weight_after, found.mu_weight_before, 1e-5);
  EXPECT_EQ(found.mu_hessian_after, found.mu_hessian_before);

  const at::Tensor damped = hessian + 0.01 * hessian.diag().mean() * at::eye(70);
  expect_close(found.trace_ratio,
               at::linalg_cholesky(damped.inverse()).diag().pow(-2).sum() / damped.trace());
  expect_close(found.fractional_rank, (values > 0.01 * values[-1]).sum() / 70.0);
  ASSERT_EQ(std::ssize(found.spectrum), 48);
  EXPECT_EQ(found.spectrum.front(), 1);
  expect_close(found.spectrum[1], values[-2] / values[-1]);
  EXPECT_NEAR(found.spectrum.back(), (values[0] / values[-1]).item<double>(), 1e-6);

  const Diagnostics empty = diagnose(at::zeros({1, 1}), at::zeros({1, 1}), {});
  for (const auto& [name, value] : empty.scalars()) EXPECT_TRUE(std::isfinite(value)) << name;
  EXPECT_THAT(empty.spectrum, ::testing::ElementsAre(0));
}

TEST_F(Variants, OptionsThatMakeNoSenseAreRefusedByName) {
  const auto baseline = [] { return Options().processing("baseline"); };
  const std::vector<std::pair<Options, const char*>> cases = {
      {Options().rounding("best"), "rounding must be one of 'ldlq', 'nearest', "},
      {Options().processing("none"), "processing must be 'incoherence' or 'baseline', got 'none'"},
      {Options().factors(5), "factors must be from 2 to 4, got 5"},
      {Options().rounding("greedy").greedy_passes(0),
       "greedy_passes must be from 1 to 1000, got 0"},
      {Options().rounding("clamp_safe").clamp_slack(0.0), "clamp_slack must be from 0.001 to "},
      {Options().greedy_passes(3), "greedy_passes makes no sense with rounding='ldlq'"},
      {Options().rounding("greedy").clamp_slack(1.0),
       "clamp_slack makes no sense with rounding='greedy'"},
      {baseline().rescale(true), "rescale makes no sense with processing='baseline'"},
      {baseline().rotate(true), "rotate makes no sense with processing='baseline'"},
      {baseline().rotate_outputs(true), "rotate_outputs makes no sense with processing='baseline'"},
      {baseline().permute(true), "permute makes no sense with processing='baseline'"},
      {baseline().balance(true), "balance makes no sense with processing='baseline'"},
      {baseline().factors(2), "factors makes no sense with processing='baseline'"},
      {baseline().range(2.4), "range makes no sense with processing='baseline'"},
      {baseline().min_max(false), "min_max=false makes no sense with processing='baseline'"},
      {Options().min_max(true).range(2.4), "range makes no sense with min_max=true"},
      {Options().rotate(false).permute(true), "permute makes no sense with rotate=false"},
      {Options().rotate(false).factors(2), "factors makes no sense with rotate=false"},
      {Options().balance(true), "balance makes no sense with rotate_outputs=false"}};
  for (const auto& refused : cases) EXPECT_ERROR(quantized(refused.first), refused.second);
}

}  // namespace
}  // namespace quip::testing
