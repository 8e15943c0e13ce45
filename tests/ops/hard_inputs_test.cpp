// Inputs and hosts that a layer meets seldom.
#include <ATen/Parallel.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tests/support.h"

namespace quip::testing {
namespace {

using HardInputs = Seeded;

TEST_F(HardInputs, AHugeMeanCostsNoAccuracyOrIsReported) {
  for (const double mean : {0.0, 1e4, 1e5, 4e6}) {
    QuIPLinear layer(128, 64);
    const at::Tensor inputs = at::randn({1000, 128}) + mean * (1 + at::rand({128}));
    const at::Tensor dense = at::linear(inputs.to(at::kDouble), layer->weight.to(at::kDouble),
                                        layer->bias.to(at::kDouble));
    const double reported =
        quantize(*layer, std::vector{inputs}, layer, quiet().bits(4)).layers[0].error.value_or(0);
    const double error =
        ((layer(inputs) - dense).norm() / (dense - dense.mean(0)).norm()).item<double>();
    EXPECT_EQ(layer->state().tensors[LayerState::kCentre].dim(), mean == 0 ? 1 : 2);
    EXPECT_EQ(error < 0.1, mean < 1e6) << mean;
    EXPECT_EQ(reported < 0.1, mean < 1e6) << mean;
  }
}

TEST_F(HardInputs, TinyInputsKeepTheirRelativeAccuracy) {
  QuIPLinear layer(torch::nn::LinearOptions(64, 64).bias(false));
  const at::Tensor inputs = at::randn({500, 64}).relu();
  const at::Tensor dense = layer(inputs / 100);
  layer->quantize(inputs, Options().bits(4));
  EXPECT_LT(relative_error(layer(inputs / 100), dense), 0.1);
}

TEST_F(HardInputs, ZeroPointsNeitherOverflowNorDependOnTheBatch) {
  QuIPLinear layer(256, 64);
  const at::Tensor inputs = at::randn({600, 256});
  layer->quantize(inputs, Options().bits(4).recipe("paper").min_max(true));
  const at::Tensor huge = at::full({1, 256}, 8000.0);
  EXPECT_LT(relative_error(layer(huge.to(at::kHalf)), layer(huge)), 1e-3);
  EXPECT_TRUE(layer(inputs[0]).equal(layer(inputs)[0]));
}

TEST_F(HardInputs, TooFewFactorsAreRefusedBeforeAnyHessian) {
  const std::string rule = "factors must be over 2 for a width of 70000";
  const Options options = quiet().recipe("paper").factors(2);
  for (QuIPLinear& layer : std::vector{QuIPLinear(70000, 2), QuIPLinear(2, 70000)}) {
    const at::Tensor inputs = at::randn({3, layer->options.in_features()});
    EXPECT_ERROR(quantize(*layer, std::vector{inputs}, layer, options), "layer 'weight': " + rule);
    EXPECT_ERROR(layer->quantize(inputs, options), rule);
  }
}

TEST_F(HardInputs, AForkedChildRunsALayerThatItsParentRanOnTwoThreads) {
  QuIPLinear layer(256, 256);
  const at::Tensor inputs = at::randn({300, 256});
  layer->quantize(inputs, Options().codebook("grid"));
  const int threads = at::get_num_threads();
  at::set_num_threads(2);
  const at::Tensor output = layer(inputs);
  const pid_t child = fork();
  if (child == 0) {
    alarm(60);
    _exit(layer(inputs).equal(output) ? 0 : 1);
  }
  int status = -1;
  waitpid(child, &status, 0);
  at::set_num_threads(threads);
  EXPECT_EQ(status, 0);
}

}  // namespace
}  // namespace quip::testing
