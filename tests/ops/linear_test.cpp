#include "ops/linear.h"

#include <ATen/Parallel.h>

#include <random>

#include "format/random_state.h"
#include "ops/kernel.h"
#include "tests/ops/reference.h"

namespace quip::testing {
namespace {

using LinearOp = Seeded;
using enum LayerState::Entry;

at::Tensor run(const at::Tensor& input, const LayerState& state) {
  return quip::linear(input, state.tensors, state.header);
}

TEST_F(LinearOp, MatchesTheReferenceOnRandomShapes) {
  std::mt19937 random(1);
  const auto up_to = [&](int64_t most) { return 1 + static_cast<int64_t>(random() % most); };
  for (int trial = 0; trial < 100; ++trial) {
    const int64_t in = up_to(299);
    const int64_t out = up_to(299);
    Options options = Options()
                          .bits(static_cast<double>(1 + up_to(3)))
                          .rotate(trial % 11 != 0)
                          .recipe(trial % 2 == 0 ? "default" : "paper")
                          .rotate_outputs(trial % 3 != 0);
    if (trial % 7 < 2) options.min_max(true);
    if (trial % 11 > 6) options.factors(1 + up_to(3));
    const LayerState state = format::random_state(in, out, options, /*tied=*/trial % 5 == 0);
    const at::Tensor input = at::randn({up_to(20), in});
    EXPECT_LE(Reference(state).excess(input, run(input, state)), 1) << in << " -> " << out;
  }
}

TEST_F(LinearOp, TakesEveryFloatingTypeAndKeepsIt) {
  const LayerState state = format::random_state(514, 251, Options().rotate_outputs(true));
  const Reference reference(state);
  for (const at::ScalarType type : {at::kFloat, at::kDouble, at::kHalf, at::kBFloat16}) {
    const at::Tensor input = at::randn({5, 514}).to(type);
    for (const at::Tensor& output :
         {run(input, state), ops::linear_unfused(input, state.tensors, state.header)}) {
      EXPECT_EQ(output.scalar_type(), type);
      EXPECT_LE(reference.excess(input, output), 1) << type;
    }
  }
}

TEST_F(LinearOp, AddsZeroPointsInEveryTypeAndShape) {
  const LayerState state =
      format::random_state(70, 33, Options().min_max(true).rotate_outputs(true));
  const Reference reference(state);
  for (const at::ScalarType type : {at::kFloat, at::kDouble, at::kHalf, at::kBFloat16}) {
    const at::Tensor input = at::randn({70, 3, 2}).to(type).transpose(0, 2);
    for (const at::Tensor& output :
         {run(input, state), ops::linear_unfused(input, state.tensors, state.header)}) {
      EXPECT_EQ(output.scalar_type(), type);
      EXPECT_LE(reference.excess(input, output), 1) << type;
    }
  }
  EXPECT_EQ(run(at::zeros({0, 70}), state).sizes(), at::IntArrayRef({0, 33}));
  EXPECT_EQ(run(at::zeros({70}), state).sizes(), at::IntArrayRef({33}));
}

TEST_F(LinearOp, GivesTheShapesOfLinear) {
  const LayerState state = format::random_state(24, 7, {});
  const at::Tensor weight = at::zeros({7, 24});
  for (const std::vector<int64_t>& shape : std::vector<std::vector<int64_t>>{
           {24}, {1, 24}, {2, 7, 24}, {512, 24}, {0, 24}, {3, 0, 24}}) {
    const at::Tensor input = at::randn(shape);
    const at::Tensor expected = at::linear(input, weight);
    EXPECT_EQ(run(input, state).sizes(), expected.sizes());
    EXPECT_EQ(ops::linear_unfused(input, state.tensors, state.header).sizes(), expected.sizes());
  }
}

void expect_independent_tokens(const LayerState& state) {
  const at::Tensor input = at::randn({300, 768});
  const int threads = at::get_num_threads();
  at::set_num_threads(1);
  std::vector<at::Tensor> singly;
  for (const at::Tensor& token : input.unbind()) singly.push_back(run(token, state));
  at::set_num_threads(std::max(threads, 2));
  const at::Tensor expected = at::stack(singly);
  for (const int64_t count : {1, 2, 3, 4, 5, 7, 8, 9, 16, 17, 63, 64, 65, 129, 300}) {
    EXPECT_TRUE(run(input.slice(0, 0, count), state).equal(expected.slice(0, 0, count))) << count;
  }
  EXPECT_TRUE(run(input.slice(0, 0, 15).view({3, 5, 768}), state)
                  .view({15, 1000})
                  .equal(expected.slice(0, 0, 15)));
  at::set_num_threads(threads);
}

TEST_F(LinearOp, ATokenDoesNotDependOnItsBatchOrOnThreads) {
  expect_independent_tokens(format::random_state(768, 1000, {}));
  expect_independent_tokens(format::random_state(768, 1000, Options().rotate_outputs(true)));
}

TEST_F(LinearOp, ViewsGiveTheResultOfACopy) {
  const LayerState state =
      format::random_state(60, 17, Options().permute(true).rotate_outputs(true));
  const at::Tensor input = at::randn({4, 60});
  const at::Tensor expected = run(input, state);
  for (const at::Tensor& view : views_of(input)) EXPECT_TRUE(run(view, state).equal(expected));
  EXPECT_TRUE(run(input[0].expand({4, 60}), state).equal(expected[0].expand({4, 17})));

  const at::Tensor rows = at::arange(17);
  const at::Tensor weight = dequantize(state.tensors, state.header);
  for (size_t entry = 0; entry < kEntryCount; ++entry) {
    for (const at::Tensor& view : views_of(state.tensors[entry])) {
      LayerState other = state;
      other.tensors[entry] = view;
      EXPECT_TRUE(run(input, other).equal(expected)) << LayerState::kNames.at(entry);
      EXPECT_LT(worst(quip::embedding(rows, other.tensors, other.header), weight), 1e-5);
    }
  }
  LayerState expanded = state;
  LayerState copied = state;
  expanded.tensors[kInScale] = state.tensors[kInScale][0].expand({60});
  copied.tensors[kInScale] = expanded.tensors[kInScale].contiguous();
  EXPECT_TRUE(run(input, expanded).equal(run(input, copied)));
}

TEST_F(LinearOp, SurvivesACastOfItsFloatingEntries) {
  LayerState state = format::random_state(48, 40, {});
  const at::Tensor input = at::randn({3, 48});
  const at::Tensor expected = run(input, state);
  for (at::Tensor& tensor : state.tensors) {
    if (tensor.is_floating_point()) tensor = tensor.to(at::kDouble);
  }
  EXPECT_TRUE(run(input, state).equal(expected));
}

TEST_F(LinearOp, NamesTheBadArgumentAtAnyBatchSize) {
  const LayerState state = format::random_state(32, 16, Options().permute(true));
  for (const int64_t batch : {0, 1, 100}) {
    const at::Tensor input = at::zeros({batch, 32});
    const auto with_entry = [&](LayerState::Entry entry, const at::Tensor& tensor) {
      LayerState other = state;
      other.tensors[entry] = tensor;
      run(input, other);
    };
    const auto with_header = [&](size_t field, int64_t value) {
      LayerState other = state;
      other.header[field] = value;
      run(input, other);
    };
    EXPECT_ERROR(run(at::zeros({batch, 64}), state),
                 "the last dimension of input must be 32, got shape [");
    EXPECT_ERROR(run(input.to(at::kInt), state),
                 "input must be float32, bfloat16, float16 or float64, got Int");
    EXPECT_ERROR(with_entry(kCodes, state.tensors[kCodes].to(at::kInt)),
                 "codes must be uint8, got Int");
    EXPECT_ERROR(with_entry(kCodes, at::zeros({127}, at::kByte)),
                 "codes must have shape [1, 1, 2, 64], got [127]");
    EXPECT_ERROR(with_entry(kRowScale, at::ones({15})), "row_scale must have shape [16], got [15]");
    EXPECT_ERROR(with_entry(kInScale, at::ones({32}, at::kLong)),
                 "in_scale must be float32, bfloat16");
    EXPECT_ERROR(with_entry(kInFactors, at::ones({0})),
                 "in_factors must have shape [260], got [0]");
    EXPECT_ERROR(with_entry(kBias, at::ones({3})),
                 "out_bias must have shape [1, 16] or [2, 16] under version 3, got [3]");
    EXPECT_ERROR(with_entry(kCentre, at::ones({0})), "centre must have shape [32], got [0]");
    EXPECT_ERROR(with_header(0, 1), "out_bias must have shape [16] or be empty, got [2, 16]");
    EXPECT_ERROR(with_entry(kInPermutation, at::arange(32)),
                 "in_permutation must be int32, got Long");
    EXPECT_ERROR(quip::linear(input, {input}, state.header), "state must have 10 tensors, got 1");
    EXPECT_ERROR(quip::linear(input, state.tensors, {}), "header must have 13 integers, got 0");
    EXPECT_ERROR(with_header(0, 5), "reads format versions 1 to 4, but the layer has version 5");
    EXPECT_ERROR(with_header(1, 7), "codebook must be one that this library knows, got 7");
    EXPECT_ERROR(with_header(1, 1), "row_scale must have shape [2, 16] under codebook 1, got [16]");
    EXPECT_ERROR(with_entry(kRowScale, at::ones({2, 16})),
                 "row_scale must have shape [16], got [2, 16]");
    EXPECT_ERROR(with_header(2, 5), "bits must be 2, 3 or 4, got 5");
    EXPECT_ERROR(with_header(3, -1), "in_features must be from 1 to 1048576, got -1");
    EXPECT_ERROR(with_header(5, 1),
                 "in factor sizes must be from 32 to 1048576, got [1, 16, 0, 0]");
    EXPECT_ERROR(with_header(12, 2), "out factor sizes must be from 1 to 256, then zeros");
  }
}

TEST_F(LinearOp, PassesTheGradientToItsInput) {
  const LayerState state = format::random_state(40, 24, {});
  const at::Tensor gradient = at::randn({2, 3, 24});
  const at::Tensor expected = at::matmul(gradient.to(at::kDouble), Reference(state).weight());
  for (const auto& [type, tolerance] : {std::pair(at::kFloat, 0.02), {at::kDouble, 1e-5}}) {
    const at::Tensor input = at::randn({2, 3, 40}, at::dtype(type)).requires_grad_();
    run(input, state).backward(gradient.to(type));
    EXPECT_LT(worst(input.grad(), expected), tolerance * expected.abs().max().item<double>());
  }
}

TEST_F(LinearOp, ChoosesItsKernelByName) {
  EXPECT_EQ(ops::find_kernel("portable")->name, "portable");
  EXPECT_EQ(ops::find_kernel("reference"), nullptr);
  EXPECT_EQ(ops::find_kernel(kernel()), ops::chosen_kernel());
  EXPECT_ERROR(ops::find_kernel("avx9"), "portable, reference), got 'avx9'");
}

}  // namespace
}  // namespace quip::testing
