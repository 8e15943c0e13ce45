#include "rounding/linear_algebra.h"

#include "rounding/method.h"
#include "tests/support.h"

namespace quip::testing {
namespace {

using LinearAlgebra = Seeded;

TEST_F(LinearAlgebra, AFactorAndItsSolutionsMatchFloat64) {
  for (const int64_t size : {1, 64, 65, 300}) {
    const at::Tensor inputs = at::randn({2 * size + 8, size}, at::kDouble);
    const at::Tensor exact = at::mm(inputs.t(), inputs) / inputs.size(0);
    const at::Tensor lower = exact.to(at::kFloat) + at::full({size, size}, 9.0).triu(1);
    ASSERT_TRUE(rounding::factor_in_place(lower));
    const at::Tensor wide = lower.to(at::kDouble);
    EXPECT_TRUE(wide.equal(wide.tril()));
    EXPECT_LT(worst(at::mm(wide.t(), wide), exact), 1e-5) << size;

    for (const int64_t count : {3, 200}) {
      const at::Tensor columns = at::randn({size, count});
      const at::Tensor solved = columns.clone();
      rounding::solve_in_place(lower.t(), /*is_upper=*/true, solved);
      rounding::solve_in_place(lower, /*is_upper=*/false, solved);
      EXPECT_LT(worst(at::mm(exact, solved.to(at::kDouble)), columns), 1e-4) << size;
    }
  }
}

TEST_F(LinearAlgebra, AMatrixThatIsNotDefiniteHasNoFactor) {
  for (const int64_t place : {0, 199}) {
    const at::Tensor matrix = at::eye(200);
    matrix[place][place].fill_(-1);
    EXPECT_FALSE(rounding::factor_in_place(matrix));
  }
}

TEST_F(LinearAlgebra, ATransposedViewIsCopiedExactly) {
  const at::Tensor view = at::randn({131, 90}).slice(1, 3, 70).t();
  const at::Tensor copy = rounding::row_major(view);
  EXPECT_TRUE(copy.is_contiguous() && copy.equal(view));
}

TEST_F(LinearAlgebra, RowsOfOneGroupMakeUpForEachOther) {
  // The last group is shorter, and each has four directions that matter.
  constexpr int64_t kRows = 190;
  constexpr int64_t kGroup = 96;
  const at::Tensor weight = at::randn({kRows, 128});
  const at::Tensor whole = at::zeros({kRows, kRows});
  const at::Tensor grouped = at::zeros({kRows, kGroup});
  for (const auto& [first, count] : {std::pair<int64_t, int64_t>{0, kGroup}, {kGroup, 94}}) {
    const at::Tensor directions = at::randn({count, 4});
    const at::Tensor group = at::mm(directions, directions.t());
    whole.narrow(0, first, count).narrow(1, first, count).copy_(group);
    grouped.narrow(0, first, count).narrow(1, 0, count).copy_(group);
  }
  const rounding::Moments white{
      .tokens = 99999, .mean = at::zeros({128}), .covariance = at::eye(128)};
  const auto losses = [&](const at::Tensor& outputs) {
    const at::Tensor error =
        rounding::quantize(weight, {}, white, resolve_alone(Options()), 0, {outputs})
            .matrix.dequantize() -
        weight;
    const at::Tensor of_rows = (at::mm(whole, error) * error).sum(1);
    return at::stack({of_rows.slice(0, 0, kGroup).sum(), of_rows.slice(0, kGroup).sum()});
  };
  EXPECT_LT((losses(grouped) / losses({})).max().item<double>(), 0.5);
}

}  // namespace
}  // namespace quip::testing
