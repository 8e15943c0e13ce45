// The gradient at a layer's inputs, against the float64 reference's weight.
#include <algorithm>
#include <cmath>

#include "tests/kernels/cpu/fixture.h"

namespace quip::kernels::testing {
namespace {

class Backward : public KernelTest {
 protected:
  static std::vector<double> inputs_gradient(std::span<const Layer> bands, int64_t outputs,
                                             Scalar scalar, const std::vector<double>& gradient,
                                             int threads = 1) {
    Layer swapped = bands[0];
    swapped.output.features = swapped.input.features;
    swapped.input.features = outputs;
    Batch batch(swapped, scalar, gradient);
    kernel().backward(bands, batch.tokens(), {threads, run_in_parallel});
    return batch.outputs();
  }

  /// Whole numbers, and 127 in each panel. With even row scales they are rounded without error.
  static std::vector<double> exact_gradient(int64_t tokens, int64_t outputs) {
    std::mt19937 random(1);
    std::vector<double> values(tokens * outputs);
    for (int64_t i = 0; i < std::ssize(values); ++i) {
      values[i] = i % outputs % 256 == 0 ? 127 : static_cast<double>(random() % 255) - 127;
    }
    return values;
  }

  /// The worst element's error, over the largest element.
  static double error(Layer layer, Scalar scalar, const std::vector<double>& gradient) {
    const int64_t inputs = layer.input.features;
    const int64_t outputs = layer.output.features;
    const std::vector<double> actual = inputs_gradient({&layer, 1}, outputs, scalar, gradient);
    std::vector<double> identity(inputs * inputs);
    for (int64_t i = 0; i < inputs; ++i) identity[i * inputs + i] = 1;
    layer.bias = nullptr;
    const auto columns = reference(layer, Batch(layer, Scalar::kFloat64, identity)).values;
    double worst = 0;
    double largest = 0;
    for (int64_t i = 0; i < std::ssize(actual); ++i) {
      const double* own = &gradient[i / inputs * outputs];
      const double expected =
          std::inner_product(own, own + outputs, &columns[i % inputs * outputs], 0.0);
      largest = std::max(largest, std::abs(expected));
      worst = std::isnan(actual[i]) ? INFINITY : std::max(worst, std::abs(actual[i] - expected));
    }
    return worst / largest;
  }
};
INSTANTIATE_TEST_SUITE_P(Cpu, Backward, KernelTest::kernels(), KernelTest::name);

TEST_P(Backward, IsExactWhereNothingIsRounded) {
  for (const Coding& coding : kCodings) {
    for (const Shape& shape :
         {Shape{1, {}, 1, {}, 0}, Shape{70, {5, 16}, 275, {}, kDefaultParts}}) {
      RandomLayer layer(shape, coding, 1);
      std::ranges::fill(layer.row_scale, kBFloat.encode(1.0 / 64));
      EXPECT_LE(error(layer.view(), Scalar::kFloat32, exact_gradient(7, shape.out_features)), 1e-5)
          << shape << ", " << coding.bits << " bits";
    }
  }
}

TEST_P(Backward, FollowsEveryPartInEveryType) {
  RandomLayer layer({33, {3, 11}, 47, {}, kAllParts}, coding_of(3, Codebook::kTrellis), 1);
  layer.output.permutation.clear();
  Layer view = layer.view();
  const std::vector<BFloat16Bits> extra(33, kBFloat.encode(0.03));
  view.mean_row = view.fine_centre = extra.data();
  for (const Scalar scalar : kScalars) EXPECT_LE(error(view, scalar, exact_gradient(3, 47)), 0.01);
}

TEST_P(Backward, BandsAddUpAndNeitherThreadsNorOtherTokensChangeAResult) {
  const RandomLayer first({40, {}, 256, {}, 0}, coding_of(2, Codebook::kTrellis), 1);
  const RandomLayer second({40, {}, 20, {}, 0}, coding_of(8), 2);
  std::vector<Layer> bands = {first.view(), second.view()};
  bands[1].in_scale = bands[0].in_scale;
  std::vector<double> gradient = exact_gradient(30, 276);
  gradient.back() = NAN;
  const auto all = inputs_gradient(bands, 276, Scalar::kFloat32, gradient, 2);
  const auto part = [&](std::span<const Layer> own, int64_t start, int64_t count) {
    return inputs_gradient(own, count, Scalar::kFloat32,
                           {gradient.begin() + start, gradient.begin() + start + count});
  };
  const auto alone = part(bands, 0, 276);
  const auto upper = part(std::span(bands).first(1), 0, 256);
  const auto lower = part(std::span(bands).last(1), 256, 20);
  for (size_t i = 0; i < 40; ++i) {
    EXPECT_EQ(all[i], alone[i]);
    EXPECT_NEAR(all[i], upper[i] + lower[i], 1e-3);
  }
  for (size_t i = 0; i < all.size(); ++i) EXPECT_EQ(std::isnan(all[i]), i >= 29UL * 40) << i;
}

}  // namespace
}  // namespace quip::kernels::testing
