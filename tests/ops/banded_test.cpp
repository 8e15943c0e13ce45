#include "tests/ops/banded.h"

#include "ops/linear.h"
#include "tests/ops/reference.h"

namespace quip::testing {
namespace {

struct Banded : Seeded {
  const std::vector<Band> bands = {{64, 8}, {128, 4}, {64, 2}, {64, 6}, {21, 3}};
  const at::Tensor weight = rows_about_a_mean(341, 80);
  const LayerState state = banded_state(weight, bands);
  const Reference reference{state};
};

TEST_F(Banded, EachBandHasTheErrorOfItsWidthAboutTheMeanRow) {
  EXPECT_EQ(state.bands(), bands);
  EXPECT_EQ(state.bits(), 2);
  for (const bool tied : {true, false}) {
    const LayerState rounded = banded_state(weight, bands, tied);
    const at::Tensor errors =
        (dequantize(rounded.tensors, rounded.header) - weight).square().mean(1);
    int64_t first = 0;
    for (const auto [rows, bits] : bands) {
      // The rows vary by 1 about their mean, which is 3 in size. No code can beat 4^-bits.
      const double over_bound =
          errors.narrow(0, first, rows).mean().item<double>() * std::pow(4, bits);
      EXPECT_GT(over_bound, 1) << bits;
      EXPECT_LT(over_bound, (bits > 4 ? 12 : 3) * (tied ? 1 : 3)) << bits << " bits, tied " << tied;
      first += rows;
    }
  }
}

TEST_F(Banded, OneHugeRowDoesNotSpoilTheOthers) {
  const at::Tensor uneven = at::randn({256, 64});
  uneven[7].mul_(1e5);
  const LayerState rounded = banded_state(uneven, {{256, 4}});
  EXPECT_LT(
      relative_error(dequantize(rounded.tensors, rounded.header).slice(0, 8), uneven.slice(0, 8)),
      0.15);
}

TEST_F(Banded, LinearMatchesTheReferenceInEveryTypeAndShape) {
  for (const at::ScalarType type : {at::kFloat, at::kDouble, at::kHalf, at::kBFloat16}) {
    for (const at::Tensor& wide :
         {at::randn({80}), at::randn({3, 80}), at::randn({80, 9, 2}).transpose(0, 2)}) {
      const at::Tensor input = wide.to(type);
      for (const at::Tensor& output : {linear(input, state.tensors, state.header),
                                       ops::linear_unfused(input, state.tensors, state.header)}) {
        EXPECT_EQ(output.scalar_type(), type);
        EXPECT_TRUE(output.is_contiguous());
        EXPECT_LE(reference.excess(input, output), 1) << type << input.sizes();
      }
    }
  }
  EXPECT_EQ(linear(at::zeros({0, 80}), state.tensors, state.header).sizes(),
            at::IntArrayRef({0, 341}));
}

TEST_F(Banded, DequantizeEmbeddingAndTheGradientAreThoseOfTheReferenceWeight) {
  const at::Tensor expected = reference.weight();
  EXPECT_LT(worst(dequantize(state.tensors, state.header), expected), 1e-4);
  for (const at::Tensor& rows :
       {at::randperm(341, at::dtype(at::kLong)), at::tensor({63, 64}), at::tensor({340})}) {
    EXPECT_LT(
        worst(quip::embedding(rows, state.tensors, state.header), expected.index_select(0, rows)),
        1e-4);
  }
  EXPECT_ERROR(quip::embedding(at::tensor({341}), state.tensors, state.header),
               "indices must be from 0 to 340, got 341");

  const at::Tensor input = at::randn({80}).requires_grad_();
  linear(input, state.tensors, state.header).sum().backward();
  EXPECT_LT(relative_error(input.grad(), expected.sum(0)), 0.01);
}

TEST_F(Banded, AStateThatContradictsItselfIsRefused) {
  const auto run_changed = [&](const std::function<void(LayerState&)>& change) {
    LayerState changed = state;
    change(changed);
    linear(at::zeros({80}), changed.tensors, changed.header);
  };
  const auto with_header = [&](size_t index, int64_t value) {
    run_changed([&](LayerState& changed) { changed.header[index] = value; });
  };
  const auto with_entry = [&](LayerState::Entry entry, const at::Tensor& tensor) {
    run_changed([&](LayerState& changed) { changed.tensors[entry] = tensor; });
  };
  for (const int64_t rows : {int64_t{-64}, int64_t{0}, int64_t{48}, int64_t{128}, INT64_MAX - 63}) {
    EXPECT_ERROR(with_header(13, rows), "bands must divide the 341 rows at multiples of 64");
  }
  EXPECT_ERROR(with_header(14, 1), "codebook must be one that this library knows, got 1");
  EXPECT_ERROR(with_header(15, 5), "bits must be 2, 3, 4, 6 or 8, got 5");
  EXPECT_ERROR(with_header(15, 6), "codes must have shape [");
  EXPECT_ERROR(with_header(2, 3), "must be those of its narrowest band");
  EXPECT_ERROR(with_header(1, 1), "must be those of its narrowest band");
  EXPECT_ERROR(with_header(0, 1), "header must have 13 integers, got 28");
  EXPECT_ERROR(run_changed([](LayerState& changed) { changed.header.pop_back(); }),
               "3 more for each of 1 to 64 bands, got 27");
  EXPECT_ERROR(
      run_changed([](LayerState& changed) { changed.header[9] = changed.header[10] = 19; }),
      "must have no output factors, got 2");
  EXPECT_ERROR(with_entry(LayerState::kInScale, at::ones({80})),
               "in_scale must have shape [2, 80] under bands, got [80]");
  EXPECT_ERROR(with_entry(LayerState::kOutPermutation, at::arange(341, at::kInt)),
               "out_permutation must be empty under bands");
}

}  // namespace
}  // namespace quip::testing
