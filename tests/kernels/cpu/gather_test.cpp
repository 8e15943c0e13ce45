// A stack's slots, against each expert run alone.
#include <algorithm>

#include "tests/kernels/cpu/fixture.h"
#include "tests/kernels/random_stack.h"

namespace quip::kernels::testing {
namespace {

class Gather : public KernelTest {
 protected:
  static void expect_as_alone(const RandomStack& stack, const std::vector<int64_t>& experts,
                              int64_t per_input, int threads) {
    const Layer& first = stack.stack.first;
    const auto slots = std::ssize(experts);
    const auto inputs = random_inputs(first, slots / per_input, 1);
    std::vector<std::vector<double>> alone;
    alone.reserve(stack.experts.size());
    for (const RandomLayer& expert : stack.experts) {
      alone.push_back(run(expert.view(), Scalar::kFloat32, inputs).outputs());
    }
    const int64_t features = first.output.features;
    std::vector<float> expected(slots * features);
    for (int64_t slot = 0; slot < slots; ++slot) {
      if (experts[slot] < 0 || experts[slot] >= stack.stack.count) continue;
      std::copy_n(alone[experts[slot]].begin() + slot / per_input * features, features,
                  expected.begin() + slot * features);
    }
    const Batch batch(first, Scalar::kFloat32, inputs);
    std::vector<float> outputs(expected.size(), -1);
    kernel().gather(stack.stack, stack.codes,
                    {slots, Scalar::kFloat32, batch.input.data(), outputs.data()},
                    {experts.data(), per_input}, {threads, run_in_parallel});
    EXPECT_TRUE(outputs == expected) << slots << " slots, " << per_input << " for each input";
  }
};
INSTANTIATE_TEST_SUITE_P(Cpu, Gather, KernelTest::kernels(), KernelTest::name);

TEST_P(Gather, EachSlotGivesWhatItsExpertGivesAlone) {
  const Coding& narrow = coding_of(2, Codebook::kTrellis);
  const std::vector<Coding> alike = {narrow, narrow, coding_of(3, Codebook::kTrellis), narrow,
                                     narrow};
  const std::vector<Coding> mixed = {coding_of(2), coding_of(8), narrow, coding_of(6),
                                     coding_of(4)};
  const Shape plain{60, {4, 16}, 70, {}, kDefaultParts}, rotated{33, {}, 17, {3, 6}, kAllParts};
  std::mt19937 random(0);
  for (const RandomStack& stack :
       {RandomStack(plain, alike, true), RandomStack(plain, mixed, true),
        RandomStack(plain, alike, false), RandomStack(rotated, mixed, true)}) {
    for (const int64_t per_input : {1, 3}) {
      expect_as_alone(stack, {4, 0, 2}, per_input, 2);
      expect_as_alone(stack, {3, -1, 5, 0, 1, INT64_MAX}, per_input, 1);
      expect_as_alone(stack, {-1, 5, INT64_MIN}, per_input, 2);
      // Expert 0 gets enough for all threads to take part, and the others are shared out.
      std::vector<int64_t> many(150);
      for (int64_t& expert : many)
        expert = std::max<int64_t>(static_cast<int64_t>(random() % 8) - 2, 0);
      expect_as_alone(stack, many, per_input, 2);
    }
  }
}

TEST_P(Gather, ThreadsShareOneTokensRows) {
  const RandomStack stack({500, {2, 16, 16}, 400, {}, kDefaultParts},
                          {coding_of(2), coding_of(4), coding_of(3)}, true);
  for (const int64_t per_input : {1, 3}) expect_as_alone(stack, {2, 0, 1}, per_input, 2);
}

}  // namespace
}  // namespace quip::kernels::testing
