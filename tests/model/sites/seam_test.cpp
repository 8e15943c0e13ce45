// Sites, kinds and uses, apart from any front end.
#include "model/pipeline.h"
#include "tests/model/three_sites.h"

namespace quip::testing {
namespace {

using Sites = ThreeSites;

TEST_F(Sites, ADenseBFloat16LayerRoundsOnlyItsOutput) {
  const at::NoGradGuard no_grad;
  const auto random = [](at::IntArrayRef shape) { return at::randn(shape).to(at::kBFloat16); };
  const model::DenseMatrix tall{random({1100, kWidth}), random({1100})};
  const at::Tensor x = random({2, 5, kWidth});
  const at::Tensor exact =
      at::linear(x.to(at::kDouble), tall.weight.to(at::kDouble), tall.bias.to(at::kDouble));
  const at::Tensor output = model::kind_named("linear")->run_dense(tall, x);
  EXPECT_EQ(output.scalar_type(), at::kBFloat16);
  EXPECT_LT(worst(output, exact), exact.abs().max().item<double>() / 256);
}

/// Runs every stage: gradients, the lockstep with a residual stream, and tuning.
model::States states_under_best(model::Model model) {
  return model::quantize(model, quiet().recipe("best").tune_steps(4)).states;
}

bool same_states(const model::States& a, const model::States& b) {
  return std::ranges::equal(
      a, b, [](const auto& x, const auto& y) { return x && y && same_state(*x, *y); });
}

TEST_F(Sites, AMatrixThatIsFetchedOnDemandGetsTheSameCodes) {
  subject.run = [&](size_t batch) {
    const at::Tensor x = call(0, batches[batch] / 50);
    return call(2, (x + call(1, x.tanh())).tanh());
  };
  const model::States resident = states_under_best(subject);
  for (model::Site& site : subject.sites) {
    site.load = [weight = site.held.weight] { return model::DenseMatrix{weight.clone()}; };
    site.held.weight = site.held.weight.to(at::kMeta);
  }
  EXPECT_TRUE(same_states(states_under_best(subject), resident));
}

/// A layer that takes and gives (features, tokens), as a convolution of width 1 does.
class FeaturesFirst : public model::Kind {
  RowView input_rows(const at::Tensor& input) const override { return {input.t()}; }
  int64_t feature_dim(const at::Tensor& /*output*/) const override { return 0; }
  at::Tensor run_dense(const model::DenseMatrix& matrix, const at::Tensor& input) const override {
    return at::linear(input.t(), matrix.weight).t();
  }
  at::Tensor run_quantized(const model::MatrixOperations& matrix,
                           const at::Tensor& input) const override {
    return matrix.multiply(input.t()).t();
  }
};

TEST_F(Sites, ANewKindNeedsNoChangeToAnyStage) {
  subject.run = [&](size_t batch) {
    return call(2, call(1, call(0, batches[batch] / 50).tanh()).tanh());
  };
  const model::States linear = states_under_best(subject);
  const model::Use transposed{1, std::make_shared<FeaturesFirst>()};
  subject.run = [&](size_t batch) {
    const at::Tensor columns = call(0, batches[batch] / 50).tanh().t();
    return call(2, model::Probe::current()->call(transposed, columns).t().tanh());
  };
  EXPECT_TRUE(same_states(states_under_best(subject), linear));
}

}  // namespace
}  // namespace quip::testing
