// quip::gather_linear, and the stored form of a stack.
#include <gtest/gtest.h>

#include "format/stack.h"
#include "tests/ops/stacks.h"
#include "tests/support.h"

namespace quip::kernels::testing {
namespace {

class GatherLinear : public ::testing::Test {
 protected:
  at::Tensor run(const at::Tensor& input, const at::Tensor& experts) const {
    return gather_linear(input, experts, stack_.state.tensors, stack_.state.header);
  }

  RandomExperts stack_{{60, {4, 16}, 70, {}, kDefaultParts}, at::kCPU};
  const at::Tensor input_ = at::randn({2, 60});
  const at::Tensor experts_ = at::tensor({0, 7, 5, -1}, at::kInt).view({2, 2});
};

TEST_F(GatherLinear, MatchesTheReference) {
  size_t turn = 0;
  for (const Shape& shape : small_shapes()) {
    stack_ = RandomExperts(shape, at::kCPU);
    for (const int64_t tokens : {1, 9}) {
      for (const bool is_shared : {true, false}) {
        const auto call = [&](const auto& input, const auto& experts) {
          return run(input, experts);
        };
        EXPECT_LE(
            stack_.error_of(tokens, is_shared, kScalars[++turn % 3], Activations::kInt8, call), 1)
            << shape;
      }
    }
  }
}

TEST_F(GatherLinear, TakesAnyLeadingDimensionsOrNone) {
  const at::Tensor expected = run(input_, experts_);
  EXPECT_TRUE(run(input_[0], experts_[0]).equal(expected[0]));
  EXPECT_TRUE(run(input_.unsqueeze(1), experts_.unsqueeze(1)).equal(expected.unsqueeze(1)));
  EXPECT_TRUE(run(input_.unsqueeze(1).expand({2, 2, 60}), experts_).equal(expected));
  EXPECT_EQ(run(input_.slice(0, 0, 0), experts_.slice(0, 0, 0)).sizes(),
            at::IntArrayRef({0, 2, 70}));
  EXPECT_EQ(run(input_, experts_.slice(1, 0, 0)).sizes(), at::IntArrayRef({2, 0, 70}));
}

TEST_F(GatherLinear, ItsGradientIsThatOfTheDequantizedWeights) {
  const at::Tensor weights = dequantize(stack_.state.tensors, stack_.state.header);
  const at::Tensor gradient = at::randn({2, 2, 70});
  const at::Tensor input = input_.clone().requires_grad_();
  run(input, experts_).backward(gradient);
  const at::Tensor first = gradient[0][0].matmul(weights[0]) + gradient[0][1].matmul(weights[7]);
  const at::Tensor expected = at::stack({first, gradient[1][0].matmul(weights[5])});
  EXPECT_LT(quip::testing::worst(input.grad(), expected),
            0.02 * expected.abs().max().item<double>());
}

TEST_F(GatherLinear, AnEntryThatAllExpertsHaveAlikeIsStoredOnce) {
  const LayerState first = state_of(stack_.layers[0], at::kCPU);
  LayerState second = first;
  at::Tensor& centre = second.tensors[LayerState::kCentre];
  centre = at::stack({centre, centre / 64});
  const LayerState both = stack({first, second});
  EXPECT_EQ(both.tensors[LayerState::kInScale].size(0), 1);
  EXPECT_EQ(both.header.size(), 17);
  const at::Tensor outputs = gather_linear(input_[0], at::arange(2), both.tensors, both.header);
  EXPECT_TRUE(outputs[0].equal(linear(input_[0], first.tensors, first.header)));
  EXPECT_TRUE(outputs[1].equal(linear(input_[0], second.tensors, second.header)));
}

TEST_F(GatherLinear, BadArgumentsAreNamed) {
  const LayerState& state = stack_.state;
  const LayerState single = state_of(stack_.layers[0], at::kCPU);
  EXPECT_ERROR(run(input_, experts_.to(at::kFloat)), "experts must be int64 or int32, got Float");
  EXPECT_ERROR(run(input_[0], experts_), "input must have a row for each token of experts");
  EXPECT_ERROR(run(input_.slice(0, 1), experts_), "got shapes [1, 60] and [2, 2]");
  EXPECT_ERROR(run(input_.slice(1, 1), experts_), "the last dimension of input must be 60");
  EXPECT_ERROR(linear(input_, state.tensors, state.header), "got a stack's");
  EXPECT_ERROR(gather_linear(input_, experts_, single.tensors, single.header),
               "got a single layer's");
  EXPECT_ERROR(stack({}), "a stack must have 1 to 4096 experts, got 0");
  const RandomLayer other({60, {4, 16}, 71, {}, kDefaultParts}, 2, 0);
  EXPECT_ERROR(stack({single, state_of(other, at::kCPU)}), "must have one shape and recipe");

  const auto with_header = [&](size_t index, int64_t value) {
    std::vector<int64_t> header = state.header;
    header.at(index) = value;
    return gather_linear(input_, experts_, state.tensors, header);
  };
  EXPECT_ERROR(with_header(13, 2), "experts must have version 1 or 3, got 2");
  EXPECT_ERROR(with_header(14, 0), "1 to 4096 experts, got 0 after 0");
  EXPECT_ERROR(with_header(17, INT64_MAX), "1 to 4096 experts");
  EXPECT_ERROR(with_header(14, 2), "codes must have shape");
  EXPECT_ERROR(with_header(16, 5), "header's bits must be 2, 3, 4, 6 or 8, got 5");
  EXPECT_ERROR(with_header(2, 3), "those of its narrowest expert");
  for (const auto entry : {LayerState::kRowScale, LayerState::kCentre, LayerState::kBias}) {
    std::vector<at::Tensor> tensors = state.tensors;
    tensors[entry] = state.tensors[entry].slice(0, 1);
    EXPECT_ERROR(gather_linear(input_, experts_, tensors, state.header),
                 "a row for each of the 8 experts");
    tensors[entry] = state.tensors[entry].slice(-1, 1);
    EXPECT_ERROR(gather_linear(input_, experts_, tensors, state.header), "must have shape");
  }
}

}  // namespace
}  // namespace quip::kernels::testing
