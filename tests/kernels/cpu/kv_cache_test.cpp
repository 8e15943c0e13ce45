// Attention to a cache, against float64.
#include "kernels/cpu/kv_cache.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>
#include <random>

#include "tests/kernels/cpu/fixture.h"

namespace quip::kernels::testing {
namespace {

constexpr int64_t kNoWindow = std::numeric_limits<int64_t>::max();

/// Random queries, keys and values, each [positions, heads, width].
struct Text {
  cpu::AttentionShape shape;
  int64_t length;
  float gain = 1 / std::sqrt(static_cast<float>(shape.key_width));
  float cap = 0;
  std::vector<float> sinks;
  /// If not 0, the tokens see both ways, and those past so many are padding.
  int64_t unpadded = 0;
  std::vector<float> queries = normal(length * query_heads() * shape.key_width, 1);
  std::vector<float> keys = normal(length * shape.heads * shape.key_width, 2);
  std::vector<float> values = normal(length * shape.heads * shape.value_width, 3);

  int64_t query_heads() const { return shape.heads * shape.group; }

  static std::vector<float> normal(int64_t count, uint32_t seed) {
    std::mt19937 random(seed);
    std::normal_distribution<float> distribution;
    std::vector<float> numbers(count);
    for (float& number : numbers) number = distribution(random);
    return numbers;
  }

  /// [positions, query heads, value_width], from appending `part` tokens at a time.
  std::vector<float> attend(const cpu::Kernel& kernel, int64_t part, int threads = 1) const {
    cpu::KvCache cache(kernel, shape);
    std::vector<float> outputs(length * query_heads() * shape.value_width);
    for (int64_t first = 0; first < length; first += part) {
      const int64_t count = std::min(part, length - first);
      std::vector<float> by_head;
      for (int64_t head = 0; head < query_heads(); ++head) {
        for (int64_t token = first; token < first + count; ++token) {
          std::copy_n(query(token, head), shape.key_width, std::back_inserter(by_head));
        }
      }
      const int64_t added = unpadded == 0 ? count : unpadded;
      cache.forget();
      cache.append(key(first, 0), value(first, 0), added);
      cache.attend(
          {by_head.data(), count, added, sinks.empty() ? nullptr : sinks.data(), unpadded == 0},
          {gain, cap}, &outputs[first * query_heads() * shape.value_width],
          {threads, run_in_parallel});
    }
    return outputs;
  }

  /// The worst element's error, over the largest value that its query sees.
  double error(const std::vector<float>& outputs) const {
    double worst = 0;
    for (int64_t index = 0; index < length * query_heads(); ++index) {
      const auto [token, head] = std::div(index, query_heads());
      std::vector<double> mixture(shape.value_width);
      double total = sinks.empty() ? 1e-300 : std::exp(sinks[head]);
      double largest = 1e-300;
      for (int64_t seen = 0; seen < (unpadded == 0 ? token + 1 : unpadded); ++seen) {
        if (std::abs(token - seen) >= shape.window) continue;
        const float* own = query(token, head);
        const double score = gain * std::inner_product(own, own + shape.key_width,
                                                       key(seen, head / shape.group), 0.0);
        const double share = std::exp(cap == 0 ? score : cap * std::tanh(score / cap));
        total += share;
        for (int64_t i = 0; i < shape.value_width; ++i) {
          const double element = value(seen, head / shape.group)[i];
          mixture[i] += share * element;
          largest = std::max(largest, std::abs(element));
        }
      }
      for (int64_t i = 0; i < shape.value_width; ++i) {
        const double gap = std::abs(outputs[index * shape.value_width + i] - mixture[i] / total);
        worst = std::isnan(gap) ? INFINITY : std::max(worst, gap / largest);
      }
    }
    return worst;
  }

  const float* query(int64_t token, int64_t head) const {
    return &queries[(token * query_heads() + head) * shape.key_width];
  }
  const float* key(int64_t token, int64_t head) const {
    return &keys[(token * shape.heads + head) * shape.key_width];
  }
  const float* value(int64_t token, int64_t head) const {
    return &values[(token * shape.heads + head) * shape.value_width];
  }
};

// Two units in the last place of float16.
constexpr double kTolerance = 0x1p-10;

QUIP_FOR_EACH_KERNEL(Attention);
QUIP_FOR_EACH_KERNEL(SlowAttention);

TEST_P(Attention, MatchesTheReference) {
  for (const Text& text : {Text{{1, 1, 1, 1, kNoWindow}, 3}, Text{{2, 3, 20, 37, kNoWindow}, 9},
                           Text{{1, 1, 5, 3, kNoWindow}, 131}, Text{{1, 2, 4, 4, 5}, 140}}) {
    for (const int64_t part : {1, 7}) {
      EXPECT_LE(text.error(text.attend(kernel(), part)), kTolerance) << text.length << ", " << part;
    }
  }
}

TEST_P(Attention, CapsItsScores) {
  for (const float cap : {0.01F, 1.F, 50.F}) {
    Text text{{2, 3, 20, 37, 6}, 9};
    text.cap = cap;
    EXPECT_LE(text.error(text.attend(kernel(), 4)), kTolerance) << cap;
  }
}

TEST_P(Attention, ASinkTakesItsShare) {
  Text text{{2, 2, 20, 37, 6}, 9};
  text.sinks = {-200, 0, 2, 200};
  for (const int64_t part : {1, 4}) EXPECT_LE(text.error(text.attend(kernel(), part)), kTolerance);
}

TEST_P(Attention, LooksBothWaysButNotAtPadding) {
  for (const int64_t window : {int64_t{3}, kNoWindow}) {
    for (const int64_t unpadded : {1, 130, 140}) {
      Text text{{1, 1, 4, 4, window}, 140};
      text.unpadded = unpadded;
      EXPECT_LE(text.error(text.attend(kernel(), 140)), kTolerance) << window << ", " << unpadded;
    }
  }
}

TEST_P(Attention, ACopyGoesOnByItself) {
  const Text text{{1, 1, 3, 35, kNoWindow}, 132};
  cpu::KvCache cache(kernel(), text.shape);
  cache.append(text.key(0, 0), text.value(0, 0), 130);
  cpu::KvCache copy = cache;
  copy.append(text.key(130, 0), text.value(130, 0), 1);
  cache.append(text.key(131, 0), text.value(131, 0), 1);
  std::vector<float> output(35);
  copy.attend({text.query(130, 0), 1, 1}, {text.gain}, output.data(), {});
  EXPECT_TRUE(std::equal(output.begin(), output.end(), &text.attend(kernel(), 132)[130 * 35L]));
}

TEST_P(Attention, TakesKeysAndValuesOutsideTheRangeOfFloat16) {
  for (const float magnitude : {1e-20F, 1e20F}) {
    Text text{{1, 2, 8, 8, kNoWindow}, 5};
    for (float& key : text.keys) key *= magnitude;
    for (float& value : text.values) value *= magnitude;
    text.gain /= magnitude;
    EXPECT_LE(text.error(text.attend(kernel(), 2)), kTolerance) << magnitude;
  }
}

TEST_P(Attention, AKeyThatIsNotANumberIsNotLost) {
  Text text{{1, 1, 8, 8, kNoWindow}, 3};
  text.keys[8 + 3] = NAN;
  const std::vector<float> outputs = text.attend(kernel(), 1);
  for (size_t i = 0; i < outputs.size(); ++i) EXPECT_EQ(std::isnan(outputs[i]), i >= 8) << i;
}

TEST_P(SlowAttention, MatchesTheReferenceInEveryWindow) {
  for (const int64_t window : {1, 2, 127, 128, 129, 130, 300, 1000}) {
    const Text text{{2, 3, 64, 64, window}, 530};
    EXPECT_LE(text.error(text.attend(kernel(), 100, 2)), kTolerance) << window;
  }
}

TEST_P(SlowAttention, ResultsDependNeitherOnThePartsNorOnTheThreads) {
  for (const int64_t window : {int64_t{200}, kNoWindow}) {
    const Text text{{2, 3, 64, 64, window}, 400};
    const std::vector<float> expected = text.attend(kernel(), 1);
    for (const int64_t part : {1, 5, 128, 400}) {
      EXPECT_TRUE(text.attend(kernel(), part, 3) == expected) << window << ", " << part;
    }
  }
}

}  // namespace
}  // namespace quip::kernels::testing
