// The paper's theorems. Rows are rounded independently, so each row's loss is one sample.
#include <ATen/CPUGeneratorImpl.h>

#include "rounding/codebooks/clamp_safe.h"
#include "rounding/rotation.h"
#include "tests/rounding/optq.h"
#include "tests/support.h"

namespace quip::testing {
namespace {

double number(const at::Tensor& scalar) { return scalar.item<double>(); }

/// Five standard errors of the samples' mean, which a true claim misses once in a million seeds.
double margin(const at::Tensor& samples) {
  return 5 * number(samples.std()) / std::sqrt(samples.numel());
}

void expect_mean(const at::Tensor& samples, double expected) {
  EXPECT_NEAR(number(samples.mean()), expected, margin(samples));
  EXPECT_LT(margin(samples), 0.1 * expected) << "too few samples to tell";
}

at::Tensor row_losses(const at::Tensor& codes, const at::Tensor& weight,
                      const at::Tensor& hessian) {
  const at::Tensor error = codes.to(at::kDouble) - weight;
  return (at::mm(error, hessian) * error).sum(1);
}

at::Tensor losses_under(const Options& options, const at::Tensor& weight,
                        const at::Tensor& hessian) {
  return row_losses(round_to_grid(weight, hessian, options), weight, hessian);
}

Options four_bits(const char* rounding) { return Options().bits(4).rounding(rounding); }

rounding::Factorization factored(const at::Tensor& hessian) {
  // NOLINTNEXTLINE(bugprone-unchecked-optional-access)
  return rounding::Factorization::of(hessian).value();
}

/// H is built from a chosen U and D, so that no expected value comes from the code under test.
struct Theorem : Seeded {
  static constexpr int64_t kRows = 8000;
  static constexpr int64_t kColumns = 40;

  /// The theorems round to the integers. These weights lie so far inside the grid that none clamps.
  at::Tensor unclamped_losses(const char* rounding, const at::Tensor& weight) const {
    const at::Tensor codes = round_to_grid(weight, hessian, four_bits(rounding));
    EXPECT_GT(number(codes.min()), 0);
    EXPECT_LT(number(codes.max()), 15);
    return row_losses(codes, weight, hessian);
  }

  const at::Tensor eye = at::eye(kColumns, at::kDouble);
  const at::Tensor unit_upper = 0.2 * at::randn({kColumns, kColumns}, at::kDouble).triu(1) + eye;
  const at::Tensor d = at::rand({kColumns}, at::kDouble) + 0.2;
  const at::Tensor hessian = at::mm(unit_upper * d, unit_upper.t());
  const double trace_d = number(d.sum());
  const double trace_h = number(hessian.trace());
  const at::Tensor uniform = 7 + at::rand({kRows, kColumns}, at::kDouble);
};

TEST_F(Theorem, TheAverageLossIsATwelfthOrASixthOfATrace) {
  ASSERT_LT(trace_d, 0.7 * trace_h);
  expect_mean(unclamped_losses("ldlq", uniform), trace_d / 12);
  expect_mean(unclamped_losses("ldlq_stochastic", uniform), trace_d / 6);
  expect_mean(unclamped_losses("nearest", uniform), trace_h / 12);
  expect_mean(unclamped_losses("stochastic", uniform), trace_h / 6);
}

TEST_F(Theorem, TheWorstLossIsAQuarterOfATrace) {
  const at::Tensor halves = ((uniform - 7.5).sign() * (0.5 - 1e-9));
  // Halfway between levels is worst once the feedback is added, not before, as the paper has it.
  const at::Tensor worst_for_ldlq = 7 + at::mm(halves, unit_upper.inverse());
  const at::Tensor losses = unclamped_losses("ldlq", worst_for_ldlq);
  EXPECT_LT(worst(losses, at::full_like(losses, trace_d / 4)), 1e-6);
  for (const at::Tensor& weight : {uniform, 7 + halves, worst_for_ldlq}) {
    EXPECT_LE(number(unclamped_losses("ldlq", weight).max()), trace_d / 4);
    const at::Tensor stochastic = unclamped_losses("ldlq_stochastic", weight);
    EXPECT_LE(number(stochastic.mean()), trace_d / 4 + margin(stochastic));
  }
  expect_mean(unclamped_losses("stochastic", at::full_like(uniform, 7.5)), trace_h / 4);
  expect_mean(unclamped_losses("nearest", 7 + halves), trace_h / 4);
}

TEST_F(Theorem, StochasticRoundingIsUnbiased) {
  const at::Tensor weight = uniform[0].expand_as(uniform);
  for (const char* rounding : {"stochastic", "ldlq_stochastic"}) {
    const at::Tensor errors = round_to_grid(weight, hessian, four_bits(rounding)) - weight;
    for (const at::Tensor& column : errors.unbind(1)) {
      // A weight next to a level may never leave it in this many draws.
      EXPECT_NEAR(number(column.mean()), 0, margin(column) + 5.0 / kRows) << rounding;
    }
  }
}

TEST_F(Theorem, NoOtherFeedbackBeatsLdlqOnAverage) {
  const at::Tensor best = unclamped_losses("ldlq", uniform);
  const at::Tensor columns = uniform.t().contiguous();
  const auto excess_under = [&](const at::Tensor& upper) {
    const at::Tensor codes =
        rounding::round_with_feedback(columns.clone(), columns, upper.t().contiguous(), 4);
    return row_losses(codes.t(), uniform, hessian) - best;
  };
  const auto noise = [&] { return at::randn_like(hessian).triu(1); };
  for (int trial = 0; trial < 4; ++trial) {
    const at::Tensor nudged = excess_under(unit_upper + 0.005 * noise());
    EXPECT_GT(number(nudged.mean()), -margin(nudged));
    for (const at::Tensor& other : {unit_upper + 0.05 * noise(), 0.1 * noise()}) {
      const at::Tensor excess = excess_under(other);
      EXPECT_GT(number(excess.mean()), margin(excess));
    }
  }
  // Too little feedback, too much, and that of a greedy pass.
  for (const at::Tensor& other : {0.7 * unit_upper, 1.3 * unit_upper, hessian / hessian.diag()}) {
    const at::Tensor excess = excess_under(other);
    EXPECT_GT(number(excess.mean()), margin(excess));
  }
}

TEST_F(Theorem, IncoherenceBoundsTheTraceOfD) {
  constexpr int64_t kSize = 128;
  const at::Tensor ranks = at::arange(1, kSize + 1, at::kDouble);
  for (const at::Tensor& spectrum : {ranks.pow(-0.5), ranks.pow(-3), (-ranks / 2).exp() + 1e-9}) {
    const at::Tensor q = std::get<0>(at::linalg_qr(at::randn({kSize, kSize}, at::kDouble)));
    const double mu_squared = kSize * number(q.square().max());
    const double bound = mu_squared / kSize * std::pow(number(spectrum.sqrt().sum()), 2);
    const auto trace_of_d = [&](const at::Tensor& vectors) {
      return number(factored(at::mm(vectors * spectrum, vectors.t())).pivots().square().sum());
    };
    EXPECT_LE(trace_of_d(q), bound);
    // Without incoherence the same spectrum promises nothing.
    EXPECT_NEAR(trace_of_d(at::eye(kSize, at::kDouble)), number(spectrum.sum()), 1e-9);
  }
}

TEST_F(Theorem, KroneckerRotationsSpreadAnOutlier) {
  // A rotated spike is a Kronecker product of random unit vectors, so its μ is the product of
  // theirs. Each of those is under √(2 log(2 size / δ)) but for a chance δ.
  constexpr int64_t kWidth = 4096;
  constexpr int64_t kDraws = 60;
  at::Generator generator = at::detail::createCPUGenerator(0);
  const at::Tensor spike = at::zeros({kWidth, 1});
  spike[17] = 1;
  for (const auto& [count, size] : {std::pair{2, 64}, {3, 16}, {4, 8}}) {
    std::vector<at::Tensor> draws;
    for (int64_t draw = 0; draw < kDraws; ++draw) {
      const rounding::Rotation rotation = rounding::draw_rotation(
          kWidth, Factors::kRandom, /*permute=*/true, generator, at::kCPU, count);
      draws.push_back(rotation.apply(spike).abs().max() * std::sqrt(kWidth));
    }
    const at::Tensor mu = at::stack(draws);
    const at::Tensor gaussian = at::randn({100 * kDraws, size});
    const double of_one =
        number((gaussian.abs().amax(1) / gaussian.square().mean(1).sqrt()).mean());
    EXPECT_NEAR(number(mu.mean()), std::pow(of_one, count), margin(mu)) << count;
    const double chance = 0.01 / static_cast<double>(kDraws * count);
    EXPECT_LT(number(mu.max()), std::pow(2 * std::log(2 * size / chance), count / 2.0)) << count;
  }
}

TEST_F(Theorem, IncoherenceProcessingLowersBothIncoherences) {
  constexpr int64_t kSize = 256;
  const at::Tensor weight = at::randn({kSize, kSize});
  for (int64_t i = 0; i < 8; ++i) weight[3 * i][7 * i] = 40;
  // The eigenvectors of these inputs' Hessian lie along the axes.
  const at::Tensor inputs = at::linspace(1, 20, kSize).diag();
  const Diagnostics found = diagnose(weight, inputs, Options().recipe("paper").rescale(false));
  EXPECT_GT(found.mu_weight_before, 35);
  EXPECT_NEAR(found.mu_hessian_before, std::sqrt(kSize), 1e-3);
  // No worse than the largest of as many Gaussians, but for a chance of 1e-4.
  EXPECT_LT(found.mu_weight_after, std::sqrt(2 * std::log(2 * kSize * kSize / 1e-4)));
  EXPECT_LT(found.mu_hessian_after, 0.7 * found.mu_hessian_before);
}

TEST_F(Theorem, OptqGivesTheCodesOfLdlq) {
  constexpr int64_t kSize = 1000;
  const at::Tensor weight = 15 * at::rand({kSize, kSize}, at::kDouble);
  const at::Tensor x = at::randn({kSize, kSize}, at::kDouble);
  const at::Tensor h = at::mm(x.t(), x) / kSize + 0.01 * at::eye(kSize, at::kDouble);
  const at::Tensor codes = ldlq(weight, h, 4);
  EXPECT_TRUE(codes.equal(optq(weight, h, 4)));
  EXPECT_GT(number((codes != weight.round()).sum()), 0.1 * kSize * kSize);
}

TEST_F(Theorem, GreedyPassesNeverRaiseTheLoss) {
  // At 2 bits many weights clamp, which leaves the passes something to gain.
  const at::Tensor weight = (uniform.slice(0, 0, 500) - 7) * 3;
  for (const char* rounding : {"ldlq_greedy", "greedy", "ldlq_rg"}) {
    const auto after = [&](int64_t passes) {
      return losses_under(Options().rounding(rounding).greedy_passes(passes), weight, hessian);
    };
    const bool follows_ldlq = rounding == std::string("ldlq_greedy");
    const at::Tensor first = follows_ldlq ? losses_under({}, weight, hessian) : after(1);
    at::Tensor last = first;
    for (const int64_t passes : {1, 2, 3, 4, 10}) {
      const at::Tensor losses = after(passes);
      EXPECT_LE(number((losses - last).max()), 1e-9) << rounding << " " << passes;
      last = losses;
    }
    EXPECT_LT(number(last.sum()), number(first.sum())) << rounding;
  }
}

/// The weight and Hessian of the paper's finite-grid counterexample.
std::pair<at::Tensor, at::Tensor> counterexample(int64_t size, int64_t rows = 16) {
  constexpr double kNudge = 0.01;
  const at::Tensor edge = at::full({size}, 2 * kNudge, at::kDouble);
  edge[0] = 2 * kNudge + static_cast<double>(size) * kNudge * kNudge / 2;
  edge[-1] = kNudge;
  const at::Tensor hessian = 1 + at::eye(size, at::kDouble);
  hessian[-1][-1] = 1;
  hessian.select(0, 0).add_(edge);
  hessian.select(1, 0).add_(edge);
  const at::Tensor row = 0.499 + 0.002 * at::arange(size, at::kDouble).remainder(2);
  return {row.expand({rows, size}), hessian};
}

TEST_F(Theorem, ClampingCanMakeLdlqLoseToNearestAndClampSafeRoundingMendsThat) {
  double last_ratio = 1;
  for (const int64_t size : {64, 128, 256}) {
    const auto example = counterexample(size);
    const auto loss = [&](const char* rounding) {
      return number(losses_under(four_bits(rounding), example.first, example.second).sum());
    };
    const double ratio = loss("ldlq") / loss("nearest");
    EXPECT_GT(ratio, 1.5 * last_ratio) << size;
    last_ratio = ratio;
    EXPECT_LT(loss("clamp_safe"), 1.1 * loss("nearest")) << size;
  }
}

TEST_F(Theorem, ClampSafeRoundingStaysOnTheGridAndWithinItsBound) {
  constexpr int64_t kSize = 64;
  constexpr int64_t kSamples = 200;
  const auto [near_zero, h] = counterexample(kSize, kSamples);
  // The theorem asks for weights a level inside the grid, and this slack for a chance δ of failure.
  const at::Tensor weight = near_zero + 1;
  constexpr double kChance = 0.01;
  const double slack = 2 / std::log(4 * kSamples * kSize / kChance);
  const at::Tensor feedback = rounding::bound_feedback(h, factored(h), slack).feedback();
  const at::Tensor codes =
      round_to_grid(weight, h, Options().rounding("clamp_safe_stochastic").clamp_slack(slack));
  // A code that was not clamped lies within a level of its target.
  EXPECT_LT(number(at::mm(weight - codes, feedback.t()).abs().max()), 1);
  const at::Tensor losses = row_losses(codes, weight, h);
  const at::Tensor l = feedback.t().inverse();
  EXPECT_LT(number(losses.mean()), number((at::mm(l, h) * l).sum()) / 4 + margin(losses));

  const at::Tensor of_ldlq = round_to_grid(weight, h, Options().rounding("ldlq_stochastic"));
  EXPECT_GT(number(at::mm(weight - of_ldlq, factored(h).feedback().t()).abs().max()), 1);
}

TEST_F(Theorem, AdmmSolvesTheClampSafeProgram) {
  // Wider than one band of the triangular products.
  constexpr int64_t kSize = 400;
  const at::Tensor x = activations(2 * kSize, kSize).to(at::kDouble);
  const at::Tensor h = at::mm(x.t(), x) / x.size(0) + 0.01 * at::eye(kSize, at::kDouble);
  const rounding::Factorization unconstrained = factored(h);
  for (const double slack : {0.05, 1.0}) {
    const rounding::Factorization solution = rounding::bound_feedback(h, unconstrained, slack);
    const at::Tensor l = solution.feedback().t().inverse();
    EXPECT_NEAR(number(l.square().sum(0).max()) - 1, slack, 0.05 * slack);

    // Any multipliers λ ≥ 0 give tr D(H + diag λ) - (1 + slack) Σ λ as a bound from below.
    const at::Tensor root = solution.feedback() * solution.pivots();
    const at::Tensor multipliers = (root.square().sum(0) - h.diag()).clamp_min(0);
    const double lowest = number(factored(h + multipliers.diag()).pivots().square().sum() -
                                 (1 + slack) * multipliers.sum());
    EXPECT_NEAR(number((at::mm(l, h) * l).sum()), lowest, 0.01 * lowest);
  }
  const at::Tensor weight = 3 * at::rand({9, kSize});
  EXPECT_TRUE(round_to_grid(weight, h, Options().rounding("clamp_safe").clamp_slack(1e6))
                  .equal(ldlq(weight, h, 2)));
}

}  // namespace
}  // namespace quip::testing
