#include "tests/support.h"

namespace quip::testing {
namespace {

using LdlqOp = Seeded;

at::Tensor random_hessian(int64_t size) {
  const at::Tensor x = activations(2 * size, size).to(at::kDouble);
  return at::mm(x.t(), x) / x.size(0) + 0.01 * at::eye(size, at::kDouble);
}

/// H = (U + I) D (U + I)ᵀ by elimination, then Ŵ_k = Q(W_k + (W - Ŵ) U_k), all in scalars.
at::Tensor plain_ldlq(const at::Tensor& weight, const at::Tensor& hessian, int64_t bits) {
  const int64_t n = weight.size(1);
  const at::Tensor upper = hessian.to(at::kDouble).clone();
  auto u = upper.accessor<double, 2>();
  for (int64_t k = n - 1; k > 0; --k) {
    for (int64_t i = 0; i < k; ++i) {
      u[i][k] /= u[k][k];
      for (int64_t j = 0; j < k; ++j) u[i][j] -= u[i][k] * u[k][j];
    }
  }
  const at::Tensor values = weight.to(at::kDouble);
  const at::Tensor codes = at::zeros_like(values);
  const auto w = values.accessor<double, 2>();
  auto q = codes.accessor<double, 2>();
  for (int64_t row = 0; row < weight.size(0); ++row) {
    for (int64_t k = 0; k < n; ++k) {
      double target = w[row][k];
      for (int64_t j = 0; j < k; ++j) target += (w[row][j] - q[row][j]) * u[j][k];
      q[row][k] = std::clamp<double>(std::nearbyint(target), 0, (1 << bits) - 1);
    }
  }
  return codes.to(at::kByte);
}

TEST_F(LdlqOp, GivesTheCodesOfThePapersEquation) {
  for (const auto& [rows, columns] :
       {std::pair{1, 1}, {17, 60}, {60, 17}, {5, 33}, {9, 257}, {530, 40}}) {
    for (const int64_t bits : {2, 3, 4, 6, 8}) {
      const at::Tensor hessian = random_hessian(columns);
      // Some weights lie off the grid, so that clamping is tried too.
      const at::Tensor weight = at::rand({rows, columns}, at::kDouble) * (1 << bits) - 0.5;
      EXPECT_TRUE(ldlq(weight, hessian, bits).equal(plain_ldlq(weight, hessian, bits)));
      const at::Tensor weight32 = weight.to(at::kFloat);
      const at::Tensor hessian32 = hessian.to(at::kFloat);
      EXPECT_TRUE(ldlq(weight32, hessian32, bits).equal(plain_ldlq(weight32, hessian32, bits)));
    }
  }
}

TEST_F(LdlqOp, ViewsGiveTheResultOfACopy) {
  const at::Tensor weight = at::rand({9, 40}, at::kDouble) * 3;
  const at::Tensor before = weight.clone();
  const at::Tensor hessian = random_hessian(40);
  const at::Tensor expected = ldlq(weight, hessian, 2);
  for (size_t i = 0; i < views_of(weight).size(); ++i) {
    const at::Tensor view = views_of(weight)[i];
    EXPECT_TRUE(ldlq(view, views_of(hessian)[i], 2).equal(expected));
    EXPECT_TRUE(view.equal(before));
  }
  EXPECT_TRUE(ldlq(weight[0].expand({9, 40}), hessian, 2).equal(expected[0].expand({9, 40})));
  EXPECT_EQ(ldlq(weight.slice(0, 0, 0), hessian, 2).sizes(), at::IntArrayRef({0, 40}));
}

TEST_F(LdlqOp, SaysWhatIsWrongWithItsArguments) {
  const at::Tensor weight = at::ones({2, 4});
  const at::Tensor eye = at::eye(4);
  const at::Tensor lopsided = at::eye(4);
  lopsided[0][3] = 0.5;
  EXPECT_ERROR(ldlq(weight, at::tensor({1.0, 1.0, 1.0, -1.0}).diag(), 2),
               "hessian must be positive definite, got -1 at diagonal entry 3");
  EXPECT_ERROR(ldlq(weight, lopsided, 2),
               "hessian must be symmetric, got 0.5 at [0, 3] and 0 at [3, 0]");
  EXPECT_ERROR(ldlq(weight, at::ones({4, 4}), 2), "got one that is singular or indefinite");
  EXPECT_ERROR(ldlq(weight, eye / 0, 2), "hessian must be finite");
  EXPECT_ERROR(ldlq(weight / 0, eye, 2), "weight must be finite");
  EXPECT_ERROR(ldlq(weight, at::eye(3), 2),
               "hessian must be 4 x 4 for a weight of shape [2, 4], got shape [3, 3]");
  EXPECT_ERROR(ldlq(weight[0], eye, 2), "weight must have 2 dimensions, got shape [4]");
  EXPECT_ERROR(ldlq(weight, eye, 5), "bits must be 2, 3, 4, 6 or 8, got 5");
}

}  // namespace
}  // namespace quip::testing
