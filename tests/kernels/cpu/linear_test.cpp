// The layer against its float64 reference. Suites named Slow* are left out under emulation.
#include <algorithm>
#include <cmath>
#include <limits>
#include <random>
#include <utility>

#include "tests/kernels/cpu/chain.h"
#include "tests/kernels/cpu/fixture.h"

namespace quip::kernels::testing {
namespace {

QUIP_FOR_EACH_KERNEL(Linear);
QUIP_FOR_EACH_KERNEL(SlowLinear);

// Counts of tokens that between them take every size of block, of both products.
constexpr int64_t kEveryBlock[] = {8 + 4 + 2 + 1, 2 * 6 + 4, 3 * 6 + 2 + 1};
constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kNan = std::numeric_limits<double>::quiet_NaN();

Shape ragged(unsigned parts) { return {60, {6, 10}, 17, {3, 6}, parts}; }

TEST_P(Linear, MatchesTheReferenceInEveryCoding) {
  for (const Shape& shape : small_shapes()) {
    for (const Coding& coding : kCodings) {
      const RandomLayer layer(shape, coding, 1);
      for (const int64_t tokens : kEveryBlock) {
        EXPECT_LE(error(layer.view(), Scalar::kFloat32, random_inputs(layer.view(), tokens, 2)), 1)
            << shape << ", " << coding << ", tokens " << tokens;
      }
    }
  }
}

TEST_P(Linear, MatchesTheReferenceInEveryType) {
  for (const Shape& shape : small_shapes()) {
    const RandomLayer layer(shape, 3, 3);
    for (const Scalar scalar : kScalars) {
      EXPECT_LE(error(layer.view(), scalar, random_inputs(layer.view(), 2, 4)), 1)
          << shape << ", type " << static_cast<int>(scalar);
    }
  }
}

TEST_P(Linear, StaysWithinInt8NoiseOfTheExactLayer) {
  const RandomLayer layer(small_shapes().back(), 2, 5);
  const Batch batch = run(layer.view(), Scalar::kFloat32, random_inputs(layer.view(), 3, 6));
  EXPECT_LE(worst_error(batch.outputs(), reference(layer.view(), batch, Activations::kExact)), 1);
}

TEST_P(SlowLinear, MatchesTheReferenceOnModelShapes) {
  size_t turn = 0;
  for (const Shape& shape : model_shapes()) {
    const RandomLayer layer(shape, coding_at(++turn), 7);
    for (const int64_t tokens : {3, 17}) {
      const auto inputs = random_inputs(layer.view(), tokens, 8);
      EXPECT_LE(error(layer.view(), Scalar::kFloat32, inputs, {3, run_in_parallel}), 1) << shape;
    }
  }
}

TEST_P(SlowLinear, MatchesTheReferenceOnRandomShapes) {
  std::mt19937 random(9);
  const auto up_to = [&](int64_t most) { return static_cast<int>(1 + random() % most); };
  const auto side = [&] {
    const int count = up_to(kMaxFactors + 1) - 1;
    std::vector<int> factors(count);
    int64_t width = count == 0 ? 300 : 1;
    for (int& size : factors) width *= size = up_to(count == 1 ? 99 : count == 2 ? 20 : 6);
    return std::pair{width + 1 - up_to(count == 0 ? width : ceil_div(width, 4)), factors};
  };
  for (uint32_t seed = 0; seed < 100; ++seed) {
    const auto [inputs, in_factors] = side();
    const auto [outputs, out_factors] = side();
    const Shape shape{inputs, in_factors, outputs, out_factors, seed % (2 * kZeroPoints)};
    const RandomLayer layer(shape, coding_at(random()), seed);
    const Scalar scalar = kScalars[up_to(4) - 1];
    EXPECT_LE(error(layer.view(), scalar, random_inputs(layer.view(), up_to(24), seed)), 1)
        << shape;
  }
}

// The largest levels times the largest activations, all of one sign, give the largest sums.
class Sums : public KernelTest {
 protected:
  /// One row. The trellis cannot stay at its top, so its encoder comes as near as it can, for a
  /// stretch that is then repeated.
  static std::vector<uint8_t> highest_codes(const Coding& coding, int64_t width) {
    std::vector<uint8_t> codes(packed_bytes(1, width, coding.bits), 0xff);
    if (coding.codebook == Codebook::kGrid) return codes;
    Chain chain(coding.bits, 96, std::vector<float>(96, static_cast<float>(coding.top)));
    chain.round(kernel(), 0, 1, 8);
    const std::vector<uint8_t> stretch = chain.packed();
    for (size_t i = 0; i < codes.size(); ++i) codes[i] = stretch[i % stretch.size()];
    return codes;
  }

  /// Each token is `size` / 127 in every column but the first, where 1 sets the int8 step.
  static void expect_exact(const Coding& coding, int64_t width, int64_t tokens, int size = 127) {
    const std::vector<uint8_t> codes = highest_codes(coding, width);
    const std::vector<uint8_t> levels = levels_of(coding, codes.data(), 1, width);
    const std::vector<BFloat16Bits> ones(width, kBFloat.encode(1));
    const Layer layer{.coding = coding,
                      .codes = codes.data(),
                      .input = {.features = width, .width = width},
                      .output = {.features = 1, .width = 1},
                      .in_scale = ones.data(),
                      .row_scale = ones.data()};
    for (const double sign : {1, -1}) {
      std::vector<double> inputs(tokens * width, sign * size / 127);
      for (int64_t token = 0; token < tokens; ++token) inputs[token * width] = sign;
      double expected = 0;
      for (int64_t c = 0; c < width; ++c) expected += (levels[c] - coding.top / 2.0) * inputs[c];
      for (const double y : run(layer, Scalar::kFloat32, inputs).outputs()) {
        EXPECT_NEAR(y / expected, 1, 1e-6) << coding << ", " << tokens << " tokens of " << size;
      }
    }
  }
};
using SlowSums = Sums;
INSTANTIATE_TEST_SUITE_P(Cpu, Sums, KernelTest::kernels(), KernelTest::name);
INSTANTIATE_TEST_SUITE_P(Cpu, SlowSums, KernelTest::kernels(), KernelTest::name);

TEST_P(Sums, DoNotOverflow16Bits) {
  for (const Coding& coding : kCodings) {
    for (const int64_t tokens : kEveryBlock) expect_exact(coding, 500, tokens);
  }
}

// The product for many tokens widens its sums less often where the activations allow.
TEST_P(SlowSums, DoNotOverflow16BitsAtAnySizeOfActivation) {
  for (const Coding& coding : kCodings) {
    for (int size = 1; size < 127; ++size) expect_exact(coding, 1250, 16, size);
  }
}

TEST_P(SlowSums, DoNotOverflow32Bits) {
  for (const Coding& coding : kCodings) {
    for (const int64_t tokens : {3, 16}) {
      expect_exact(coding, std::min(kMaxWidth, max_columns(coding)), tokens);
    }
  }
}

TEST_P(Linear, KeepsRelativeAccuracyAtEveryMagnitude) {
  const RandomLayer layer(ragged(kOutScale), 2, 10);
  const std::pair<Scalar, std::vector<double>> cases[] = {
      {Scalar::kFloat32, {0, 1e-43, 1e-38, 1e-20, 1e20, 1e37}},
      {Scalar::kFloat64, {0, 1e-310, 1e-300, 1e-50, 1e50, 1e306}},
      {Scalar::kFloat16, {0, 1e-7, 1e-5, 2e3}},
      {Scalar::kBFloat16, {0, 1e-39, 1e-20, 1e37}},
  };
  for (const auto& [scalar, magnitudes] : cases) {
    for (const double magnitude : magnitudes) {
      std::vector<double> inputs = random_inputs(layer.view(), 2, 11);
      for (double& x : inputs) x *= magnitude;
      EXPECT_LE(error(layer.view(), scalar, inputs), 1) << magnitude;
    }
  }
}

TEST_P(Linear, TakesTheLargestFloatsIfTheResultFits) {
  RandomLayer layer(ragged(0), 2, 12);
  std::ranges::fill(layer.row_scale, kBFloat.encode(1e-6));
  const std::vector<double> inputs(60, std::numeric_limits<float>::max());
  EXPECT_LE(error(layer.view(), Scalar::kFloat32, inputs), 1);
}

TEST_P(Linear, SubtractsTheCentreFromFloat64BeforeRounding) {
  RandomLayer layer(ragged(kCentre), 2, 13);
  std::vector<double> inputs = random_inputs(layer.view(), 1, 14);
  for (size_t i = 0; i < 60; ++i) inputs[i] = inputs[i] * 1e-12 + kBFloat.decode(layer.centre[i]);
  EXPECT_LE(error(layer.view(), Scalar::kFloat64, inputs), 1);
}

TEST_P(Linear, ANonFiniteInputSpoilsItsOwnTokenOnly) {
  for (const Shape& shape : {ragged(kAllParts), Shape{60, {}, 17, {}, 0}}) {
    const RandomLayer layer(shape, 2, 15);
    for (const Scalar scalar : kScalars) {
      std::vector<double> inputs = random_inputs(layer.view(), 3, 16);
      const std::vector<double> clean = run(layer.view(), scalar, inputs).outputs();
      for (const double bad : {kNan, kInfinity, -kInfinity}) {
        inputs[60 + 59] = bad;
        const std::vector<double> outputs = run(layer.view(), scalar, inputs).outputs();
        for (size_t i = 0; i < outputs.size(); ++i) {
          ASSERT_TRUE(i / 17 == 1 ? std::isnan(outputs[i]) : outputs[i] == clean[i])
              << bad << " gave " << outputs[i] << " at " << i;
        }
      }
    }
  }
}

// With a zero input, the output is the bias, rounded to the output's type.
TEST_P(Linear, RoundsOutputsToNearestEven) {
  for (const auto& [scalar, format] :
       {std::pair{Scalar::kFloat16, kHalf}, {Scalar::kBFloat16, kBFloat}}) {
    std::vector<float> values = {0x1.ffcp15F, 0x1.ffep15F, 1e6F, 0x1.fffffep127F, INFINITY, NAN};
    for (int bits = 0; bits + 1 < format.infinity(); bits += bits < 0x410 ? 1 : 97) {
      const auto tie = static_cast<float>((format.decode(bits) + format.decode(bits + 1)) / 2);
      values.insert(values.end(), {tie, -std::nextafter(tie, 0.0F), std::nextafter(tie, INFINITY)});
    }
    RandomLayer layer({1, {}, std::ssize(values), {}, kBias}, 2, 17);
    layer.bias = values;
    const std::vector<double> outputs = run(layer.view(), scalar, {0}).outputs();
    for (size_t i = 0; i < values.size(); ++i) {
      const double expected = format.decode(format.encode(values[i]));
      ASSERT_TRUE(std::isnan(expected) ? std::isnan(outputs[i]) : outputs[i] == expected)
          << values[i] << " gave " << outputs[i];
    }
  }
}

TEST_P(SlowLinear, ReadsEveryFiniteFloat16) {
  RandomLayer layer({1, {}, 1, {}, 0}, 2, 18);
  layer.in_scale = {kBFloat.encode(1)};
  layer.row_scale = {kBFloat.encode(2)};
  const uint8_t code = 2;  // stands for 0.5, so the layer is the identity
  pack(&code, 1, 1, 2, layer.codes.data());
  std::vector<double> inputs;
  for (int bits = 0; bits < kHalf.infinity(); ++bits) {
    inputs.insert(inputs.end(), {kHalf.decode(bits), -kHalf.decode(bits)});
  }
  EXPECT_TRUE(run(layer.view(), Scalar::kFloat16, inputs).outputs() == inputs);
}

TEST_P(Linear, IgnoresPermutationEntriesOutOfRange) {
  RandomLayer layer(ragged(kAllParts), 2, 19);
  const int32_t input[] = {-1, 60, 64, INT32_MAX, INT32_MIN, 5, 5};
  const int32_t output[] = {-1, 17, 18, INT32_MAX, INT32_MIN, 5, 5};
  std::ranges::copy(input, layer.input.permutation.begin());
  std::ranges::copy(output, layer.output.permutation.begin());
  EXPECT_LE(error(layer.view(), Scalar::kFloat32, random_inputs(layer.view(), 3, 20)), 1);
}

// The sanitizers watch the first call. The second shows that it left nothing behind in the scratch.
TEST_P(Linear, SurvivesAStateOfRandomBits) {
  std::mt19937 random(24);
  for (const Shape& shape : small_shapes()) {
    const RandomLayer sound(shape, 4, 25);
    RandomLayer damaged = sound;
    for (auto* array : {&damaged.input.factors, &damaged.output.factors, &damaged.centre,
                        &damaged.in_scale, &damaged.row_scale, &damaged.out_scale}) {
      for (BFloat16Bits& value : *array) value = static_cast<BFloat16Bits>(random());
    }
    const auto inputs = random_inputs(sound.view(), 1, 26);
    run(damaged.view(), Scalar::kFloat32, inputs);
    EXPECT_LE(error(sound.view(), Scalar::kFloat32, inputs), 1) << shape;
  }
}

// A memory-mapped file may put the codes anywhere.
TEST_P(Linear, TakesCodesAtAnOddAddress) {
  const RandomLayer layer(ragged(kAllParts), 2, 27);
  std::vector<uint8_t> shifted(layer.codes.size() + 1);
  std::ranges::copy(layer.codes, shifted.begin() + 1);
  Layer view = layer.view();
  view.codes = shifted.data() + 1;
  for (const int64_t tokens : kEveryBlock) {
    EXPECT_LE(error(view, Scalar::kFloat32, random_inputs(view, tokens, 28)), 1) << tokens;
  }
}

TEST_P(Linear, WritesNothingForNoTokens) {
  const RandomLayer layer(ragged(kAllParts), 2, 29);
  float output = 7;
  kernel().linear(layer.view(), {0, Scalar::kFloat32, nullptr, &output}, {});
  EXPECT_EQ(output, 7);
}

}  // namespace
}  // namespace quip::kernels::testing
