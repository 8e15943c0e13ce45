// The trellis encoder's kernel.
#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>
#include <random>

#include "tests/kernels/cpu/chain.h"
#include "tests/kernels/cpu/fixture.h"

namespace quip::kernels::testing {
namespace {

QUIP_FOR_EACH_KERNEL(Trellis);
QUIP_FOR_EACH_KERNEL(SlowTrellis);

/// Gaussian weights at the coding's usual range, in units of levels.
Chain gaussian_chain(int bits, int64_t columns, int64_t rows) {
  const Coding& coding = coding_of(bits, Codebook::kTrellis);
  std::mt19937 random(1);
  std::normal_distribution<float> normal(coding.mid(),
                                         coding.mid() / static_cast<float>(coding.range));
  std::vector<float> weights(columns * rows);
  for (float& weight : weights) weight = normal(random);
  return {bits, columns, weights};
}

double squared_error(const Chain& chain, int64_t row) {
  double sum = 0;
  for (int64_t i = row; i < std::ssize(chain.weights); i += chain.rows) {
    sum += std::pow(chain.weights[i] - chain.levels[i], 2);
  }
  return sum;
}

/// The least squared error of any chain of nibbles, by a plain forward search in float64.
double least_error(const Chain& chain, int64_t row) {
  const TrellisCode& code = trellis_code(chain.bits);
  std::vector<double> costs(256, std::numeric_limits<double>::infinity());
  costs[0] = 0;
  for (int64_t column = 0; column < chain.columns;) {
    const bool gives_two = column % 4 < 2 * (4 - chain.bits);
    const auto miss = [&](int weight, int level) {
      return std::pow(chain.weights[(column + weight) * chain.rows + row] - 1.0 * level, 2);
    };
    std::vector<double> next(256, std::numeric_limits<double>::infinity());
    for (int path = 0; path < 4096; ++path) {
      const int b = (path ^ (path >> 8)) & 15;
      const int a = b ^ ((path >> 4) & 15);
      const double cost = gives_two
                              ? miss(0, entry_of(code.two.a, a)) + miss(1, entry_of(code.two.b, b))
                              : miss(0, entry_of(code.one.a, a) + entry_of(code.one.b, b));
      next[path & 255] = std::min(next[path & 255], costs[path >> 4] + cost);
    }
    costs = next;
    column += gives_two ? 2 : 1;
  }
  return std::ranges::min(costs);
}

TEST_P(Trellis, NibblesDecodeToTheLevelsAndEveryKernelGivesTheSame) {
  for (const int bits : {2, 3, 4}) {
    Chain chain = gaussian_chain(bits, 32, 5);
    std::mt19937 random(2);
    std::uniform_real_distribution<float> uniform(-0.2, 0.2);
    for (int64_t k = 0; k < chain.columns; ++k) {
      for (int64_t j = 0; j < k; ++j) chain.feedback[k * chain.columns + j] = uniform(random);
      chain.variances[k] += 4 * uniform(random);
    }
    Chain portable = chain;
    chain.round(kernel(), 0, chain.rows, 8);
    portable.round(cpu::all_kernels().back(), 0, chain.rows, 8);
    EXPECT_EQ(chain.nibbles, portable.nibbles) << bits;

    const std::vector<uint8_t> decoded = levels_of(
        coding_of(bits, Codebook::kTrellis), chain.packed().data(), chain.rows, chain.columns);
    for (int64_t i = 0; i < std::ssize(decoded); ++i) {
      ASSERT_EQ(chain.levels[i],
                decoded[i % chain.rows * chain.columns + chain.column_at(i / chain.rows)]);
    }
  }
}

TEST_P(SlowTrellis, ARowsCodesDoNotDependOnTheOthers) {
  Chain together = gaussian_chain(3, 160, 37);
  Chain apart = together;
  together.round(kernel(), 0, 37);
  for (const auto& [first, last] : {std::pair{20, 37}, {1, 20}, {0, 1}}) {
    apart.round(cpu::all_kernels().back(), first, last);
  }
  EXPECT_EQ(together.nibbles, apart.nibbles);
  EXPECT_EQ(together.levels, apart.levels);
}

// With heavy tails, one weight in 67 has four times the spread.
TEST_P(SlowTrellis, FindsTheBestChainEvenUnderHeavyTails) {
  for (const int bits : {2, 3, 4}) {
    for (const bool heavy : {false, true}) {
      Chain chain = gaussian_chain(bits, 64, 16);
      const float mid = coding_of(bits, Codebook::kTrellis).mid();
      for (size_t i = 0; heavy && i < chain.weights.size(); i += 67) {
        chain.levels[i] = chain.weights[i] = mid + 4 * (chain.weights[i] - mid);
      }
      chain.round(kernel(), 0, chain.rows, TrellisBlock::kMaxLookahead);
      for (int64_t row = 0; row < chain.rows; ++row) {
        EXPECT_LE(squared_error(chain, row), 1.01 * least_error(chain, row))
            << bits << " " << heavy;
      }
    }
  }
}

TEST_P(SlowTrellis, HasTheDistortionThatItsCodingStates) {
  for (const int bits : {2, 3, 4}) {
    const Coding& coding = coding_of(bits, Codebook::kTrellis);
    Chain chain = gaussian_chain(bits, 1024, 64);
    chain.round(kernel(), 0, chain.rows, 64);
    double sum = 0;
    for (int64_t row = 0; row < chain.rows; ++row) sum += squared_error(chain, row);
    const double distortion = sum / (1024 * 64) * std::pow(coding.range / coding.mid(), 2);
    EXPECT_NEAR(distortion / coding.distortion, 1, 0.04) << bits;
  }
}

TEST_P(Trellis, AHugeTargetGetsAnExtremeLevelAndANanAValidOne) {
  const float top = static_cast<float>(trellis_code(2).top);
  Chain chain = gaussian_chain(2, 32, 3);
  const float values[] = {1e30, -1e30, std::numeric_limits<float>::quiet_NaN()};
  for (int row = 0; row < 3; ++row) chain.levels[20 * 3 + row] = values[row];
  chain.weights = chain.levels;
  chain.round(kernel(), 0, 3, 12);
  EXPECT_GE(chain.levels[20 * 3], top - 1);
  EXPECT_LE(chain.levels[20 * 3 + 1], 1);
  for (const float level : chain.levels) EXPECT_TRUE(level >= 0 && level <= top) << level;
}

}  // namespace
}  // namespace quip::kernels::testing
