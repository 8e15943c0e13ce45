#include "model/tuning/packed_layer.h"

#include <torch/csrc/autograd/autograd.h>

#include "format/state.h"
#include "rounding/method.h"
#include "tests/support.h"

namespace quip::testing {
namespace {

using PackedLayer = Seeded;

TEST_F(PackedLayer, HasTheGradientsOfTheUnfusedLayer) {
  for (const Options& options : {Options(), Options().centre(false)}) {
    rounding::Statistics statistics;
    statistics.add(at::randn({500, 96}) + 0.5);
    rounding::QuantizedMatrix matrix =
        rounding::quantize(at::randn({40, 96}), at::randn({40}), std::move(statistics).finish(),
                           resolve_alone(options), 0)
            .matrix;
    ASSERT_TRUE(model::tuning::runs_packed(matrix.transforms));
    matrix.transforms.mean_row = at::randn({96}) / 2;
    matrix.transforms.out_scale = at::rand({40}) + 0.5;
    const LayerState state = format::store(matrix);
    matrix = format::restore(state.tensors, state.header);

    rounding::Transforms& own = matrix.transforms;
    const at::Tensor tokens = at::randn({50, 96}) + 0.5;
    std::vector<at::Tensor> leaves = {tokens, own.in_scale, own.row_scale};
    if (own.centre_output.defined()) leaves.push_back(own.centre_output);
    for (const at::Tensor& leaf : leaves) leaf.requires_grad_();
    const auto expect_alike = [](const at::Tensor& packed, const at::Tensor& unfused,
                                 const std::vector<at::Tensor>& wanted) {
      const at::Tensor given = at::randn_like(unfused);
      const auto actual = torch::autograd::grad({packed}, wanted, {given});
      const auto expected = torch::autograd::grad({unfused}, wanted, {given});
      for (size_t index = 0; index < wanted.size(); ++index) {
        const at::Tensor error = (actual[index] - expected[index]).abs().max();
        EXPECT_LT((error / expected[index].abs().max()).item<double>(), 0.03) << index;
      }
    };
    const at::Tensor levels = matrix.levels(at::kFloat);
    expect_alike(model::tuning::packed_linear(matrix, tokens), own.apply(levels, tokens), leaves);

    const at::Tensor rows = at::arange(40, at::kLong).flip(0);
    const at::Tensor coded = (levels * own.row_scale.unsqueeze(1)).flip(0).t();
    expect_alike(model::tuning::packed_rows(matrix, rows), own.weight_rows(coded, rows),
                 {leaves.begin() + 1, leaves.end()});
  }
}

}  // namespace
}  // namespace quip::testing
