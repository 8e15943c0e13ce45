// Several layers in one call, and the rows of a head's bands.
#include <algorithm>
#include <cmath>

#include "tests/kernels/cpu/fixture.h"

namespace quip::kernels::testing {
namespace {

class Siblings : public KernelTest {
 protected:
  /// Each token's outputs must be those of the layers run one by one, side by side.
  static void expect_as_alone(const std::vector<Layer>& layers, int64_t tokens, int threads) {
    const auto inputs = random_inputs(layers[0], tokens, 1);
    Layer whole = layers[0];
    whole.output.features = 0;
    std::vector<std::vector<double>> alone;
    for (const Layer& layer : layers) {
      whole.output.features += layer.output.features;
      alone.push_back(run(layer, Scalar::kFloat32, inputs).outputs());
    }
    std::vector<double> expected;
    for (int64_t token = 0; token < tokens; ++token) {
      for (size_t k = 0; k < layers.size(); ++k) {
        const int64_t features = layers[k].output.features;
        std::copy_n(alone[k].begin() + token * features, features, std::back_inserter(expected));
      }
    }
    Batch batch(whole, Scalar::kFloat32, inputs);
    kernel().linear(layers, batch.tokens(), {threads, run_in_parallel});
    EXPECT_TRUE(batch.outputs() == expected) << tokens << " tokens, " << threads << " threads";
  }

  static RandomLayer band(int64_t rows, const Coding& coding, unsigned parts = kDefaultParts) {
    return {{60, {6, 10}, rows, {}, parts}, coding, static_cast<uint32_t>(rows)};
  }
};
INSTANTIATE_TEST_SUITE_P(Cpu, Siblings, KernelTest::kernels(), KernelTest::name);

TEST_P(Siblings, GiveWhatEachGivesAlone) {
  const RandomLayer first = band(17, coding_of(2, Codebook::kTrellis));
  const RandomLayer second = band(40, coding_of(8), kAffineParts | kZeroPoints);
  const RandomLayer rotated({60, {6, 10}, 17, {3, 6}, kAllParts}, 3, 2);
  for (const int64_t tokens : {1, 3, 17, 97}) {
    expect_as_alone({first.view(), second.view()}, tokens, 2);
    expect_as_alone({first.view(), rotated.view(), second.view()}, tokens, 2);
  }
}

TEST_P(Siblings, ShareOneTokensRowsBetweenThreads) {
  const RandomLayer first = band(1000, coding_of(4)), second = band(3, coding_of(2));
  const RandomLayer third = band(1203, coding_of(6));
  for (const int threads : {2, 3}) {
    expect_as_alone({first.view(), second.view(), third.view()}, 1, threads);
  }
}

TEST_P(Siblings, ShareATransformOnlyIfAllOfItIsEqual) {
  RandomLayer first = band(17, coding_of(2), kAllParts);
  first.output.permutation.clear();
  const std::vector<BFloat16Bits> extra(60, kBFloat.encode(0.25));
  for (int part = 0; part < 8; ++part) {
    RandomLayer second = first;
    if (part == 0) second.in_scale.back() ^= 0x40;
    if (part == 1) second.centre.back() ^= 0x40;
    if (part == 2) second.input.factors.back() ^= 0x40;
    if (part == 3) std::swap(second.input.permutation[58], second.input.permutation[59]);
    if (part == 4) second.shape.in_factors = {10, 6};
    Layer view = second.view();
    if (part == 5) view.fine_centre = extra.data();
    if (part == 6) view.mean_row = extra.data();
    if (part == 7) view.centre_output = nullptr;
    expect_as_alone({first.view(), first.view(), view}, 1, 1);
  }
}

TEST_P(Siblings, TheMeanRowAddsItsProductToEveryOutput) {
  for (const unsigned parts : {unsigned{kAffineParts}, unsigned{kDefaultParts | kOutScale}}) {
    const RandomLayer layer = band(40, coding_of(2), parts);
    const std::vector<BFloat16Bits> extra(layer.centre.rbegin(), layer.centre.rend());
    Layer view = layer.view();
    view.mean_row = view.fine_centre = extra.data();
    for (const int64_t tokens : {1, 3, 17}) {
      const Batch batch = run(view, Scalar::kFloat32, random_inputs(view, tokens, 3));
      EXPECT_LE(worst_error(batch.outputs(), reference(view, batch, Activations::kInt8)), 1)
          << tokens << " tokens";
    }
  }
}

// A row of 20 tiles takes more than one vector of any instruction set.
TEST_P(Siblings, ABagIsTheSumOfItsRowsOfTheWeight) {
  constexpr int64_t kFeatures = 620;
  constexpr int64_t kRows = 19;
  std::vector<double> identity(kFeatures * kFeatures);
  for (int64_t i = 0; i < kFeatures; ++i) identity[i * kFeatures + i] = 1;
  const std::vector<int64_t> rows = {18, 0, 3, 16, 3};
  const std::vector<int64_t> bounds = {0, 1, 1, 5};
  const std::vector<float> shares = {1, -2, 0.5, 0, 3};
  for (const Coding& coding : kCodings) {
    const RandomLayer random({kFeatures, {3, 13, 16}, kRows, {}, kOutScale}, coding, 6);
    const Layer layer = random.view();
    std::vector<float> sums(3 * kFeatures, 1);
    kernel().look_up({&layer, 1}, rows, sums.data(), {}, {bounds, shares});
    const Expected columns = reference(layer, Batch(layer, Scalar::kFloat64, identity));
    for (int64_t at = 0; at < std::ssize(sums); ++at) {
      double expected = 0;
      for (int64_t k = bounds[at / kFeatures]; k < bounds[at / kFeatures + 1]; ++k) {
        expected += shares[k] * columns.values[at % kFeatures * kRows + rows[k]];
      }
      ASSERT_NEAR(sums[at], expected, 1e-5) << coding << ", bag " << at / kFeatures;
    }
  }
}

// Row r of a weight holds what each input feature adds to output r.
TEST_P(Siblings, LookedUpRowsAreThoseOfTheWeight) {
  constexpr int64_t kFeatures = 57;
  std::vector<double> identity(kFeatures * kFeatures);
  for (int64_t i = 0; i < kFeatures; ++i) identity[i * kFeatures + i] = 1;
  for (const Coding& coding : kCodings) {
    RandomLayer first({kFeatures, {6, 10}, 17, {}, kPermutations | kOutScale | kZeroPoints},
                      coding_of(4), 4);
    first.output.permutation.clear();
    RandomLayer second({kFeatures, {6, 10}, 20, {}, 0}, coding, 5);
    second.input = first.input;
    second.in_scale = first.in_scale;
    const std::vector<Layer> bands = {first.view(), second.view()};

    const std::vector<int64_t> rows = {36, 0, 16, 17, 16, 33};
    std::vector<float> weights(rows.size() * kFeatures);
    kernel().look_up(bands, rows, weights.data(), {});
    for (size_t k = 0; k < rows.size(); ++k) {
      const Layer& own = bands[rows[k] < 17 ? 0 : 1];
      const int64_t row = rows[k] < 17 ? rows[k] : rows[k] - 17;
      const Expected columns = reference(own, Batch(own, Scalar::kFloat64, identity));
      for (int64_t i = 0; i < kFeatures; ++i) {
        ASSERT_NEAR(weights[k * kFeatures + i], columns.values[i * own.output.features + row], 1e-6)
            << coding << ", row " << rows[k];
      }
    }
  }
}

}  // namespace
}  // namespace quip::kernels::testing
