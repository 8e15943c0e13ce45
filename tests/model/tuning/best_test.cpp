#include "rounding/method.h"
#include "tests/model/net.h"

namespace quip::testing {
namespace {

using Best = Seeded;

TEST_F(Best, TwoSidedRoundingLowersTheLossThatItIsGiven) {
  const at::Tensor weight = at::randn({96, 64});
  const at::Tensor gradients = activations(1000, 96);
  const at::Tensor outputs = at::mm(gradients.t(), gradients) / 1000;
  rounding::Statistics statistics;
  statistics.add(activations(1000, 64));
  const rounding::Moments inputs = std::move(statistics).finish();
  for (const Options& options :
       {Options(), Options().recipe("paper").bits(4), Options().min_max(true).bits(3)}) {
    const auto loss = [&](const at::Tensor& given) {
      const at::Tensor error =
          rounding::quantize(weight, {}, inputs, resolve_alone(options), 0, {given})
              .matrix.dequantize() -
          weight;
      return (outputs.mm(error).mm(inputs.covariance) * error).sum().item<double>();
    };
    EXPECT_LT(loss(outputs), 0.6 * loss({})) << options.bits();
    EXPECT_NEAR(loss(at::eye(96)) / loss({}), 1, 0.05) << options.bits();
  }
}

TEST_F(Best, TunesACppModelUnderALossAndLeavesItsParametersAlone) {
  Net net(3);
  const auto squared = [](const at::Tensor& output, const at::Tensor& dense) {
    return (output - dense).square().mean();
  };
  const Report report = net.quantize(
      some_batches(16), quiet().recipe("best").tune_steps(40).loss(squared).skip({"fc2"}));
  EXPECT_LT(report.held_out.value_or(Quality()).loss, report.tuning.value_or(Tuning()).loss_before);
  EXPECT_FALSE(net.layers[2]->weight.grad().defined());
}

TEST_F(Best, RefusesAForwardThatReturnsNothing) {
  Net net(2);
  const auto forward = [&](const at::Tensor& x) { net.forward(x); };
  EXPECT_ERROR(quip::quantize(net, some_batches(), forward, quiet().recipe("best")),
               "the forward must return logits, or a floating tensor for the loss, got no tensor");
  EXPECT_TRUE(net.is_dense());
}

}  // namespace
}  // namespace quip::testing
