#include "kernels/cpu/dense.h"

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <limits>
#include <random>

#include "tests/kernels/cpu/fixture.h"

namespace quip::kernels::testing {
namespace {

QUIP_FOR_EACH_KERNEL(Dense);

/// The matrices of a product. The result has a spare column, which must not change.
struct DenseCase {
  DenseCase(int64_t rows, int64_t columns, int64_t depth, bool lines_lie_together)
      : left(rows * depth), right(columns * depth), before(rows * (columns + 1)) {
    std::mt19937 random(rows + depth);
    std::normal_distribution<float> normal;
    for (std::vector<float>* values : {&left, &right, &before}) {
      for (float& value : *values) value = normal(random);
    }
    const auto factor = [&](const std::vector<float>& values, int64_t lines) {
      return lines_lie_together ? cpu::DenseFactor{values.data(), 1, lines}
                                : cpu::DenseFactor{values.data(), depth, 1};
    };
    product = {rows,    columns,     depth,           factor(left, rows), factor(right, columns),
               nullptr, columns + 1, /*factor=*/-0.5F};
  }

  std::vector<float> run(const cpu::Kernel& kernel, bool may_round, int threads = 1) {
    std::vector<float> result = before;
    product.result = result.data();
    cpu::multiply_dense(kernel, product, may_round, {threads, run_in_parallel});
    return result;
  }

  /// Of the worst element, over the sum of its terms' sizes.
  double error(const std::vector<float>& result) const {
    double worst = 0;
    for (int64_t row = 0; row < product.rows; ++row) {
      const int64_t start = row * product.result_stride;
      if (result[start + product.columns] != before[start + product.columns])
        return std::numeric_limits<double>::infinity();
      for (int64_t column = 0; column < (product.is_lower ? row + 1 : product.columns); ++column) {
        double sum = product.adds ? before[start + column] : 0;
        double size = std::abs(sum) + 1e-30;
        for (int64_t k = 0; k < product.depth; ++k) {
          const auto at = [k](const cpu::DenseFactor& factor, int64_t line) -> double {
            return factor.data[line * factor.line_stride + k * factor.depth_stride];
          };
          const double term = product.factor * at(product.left, row) * at(product.right, column);
          sum += term;
          size += std::abs(term);
        }
        const double miss = std::abs(result[start + column] - sum) / size;
        if (!(miss <= worst)) worst = std::isnan(miss) ? 1e30 : miss;
      }
    }
    return worst;
  }

  std::vector<float> left;
  std::vector<float> right;
  std::vector<float> before;
  cpu::DenseProduct product{};
};

TEST_P(Dense, MatchesFloat64AtTheEdgesOfPanels) {
  for (const auto& [rows, columns, depth] :
       {std::array<int64_t, 3>{1, 1, 1}, {5, 3, 0}, {6, 64, 2}, {7, 193, 3}, {13, 17, 515}}) {
    for (const bool variant : {false, true}) {
      DenseCase dense(rows, columns, depth, /*lines_lie_together=*/variant);
      dense.product.adds = variant;
      EXPECT_LT(dense.error(dense.run(kernel(), /*may_round=*/false)), 1e-6) << rows;
      EXPECT_LT(dense.error(dense.run(kernel(), /*may_round=*/true)), 0x1p-7) << rows;
    }
  }
}

TEST_P(Dense, SlowALowerTriangleIsTheSameOnAnyNumberOfThreads) {
  DenseCase dense(1600, 1600, 5, /*lines_lie_together=*/true);
  dense.product.is_lower = dense.product.adds = true;
  const std::vector<float> alone = dense.run(kernel(), /*may_round=*/false);
  EXPECT_LT(dense.error(alone), 1e-6);
  const std::vector<float> shared = dense.run(kernel(), /*may_round=*/false, /*threads=*/5);
  for (int64_t row = 0; row < 1600; ++row) {
    ASSERT_TRUE(std::equal(&alone[row * 1601], &alone[row * 1602 + 1], &shared[row * 1601])) << row;
  }
}

TEST_P(Dense, RoundingKeepsANaN) {
  DenseCase dense(2, 2, 3, /*lines_lie_together=*/false);
  dense.left[0] = std::bit_cast<float>(0x7fffffffU);
  const std::vector<float> result = dense.run(kernel(), /*may_round=*/true);
  EXPECT_TRUE(std::isnan(result[0]));
  EXPECT_FALSE(std::isnan(result[3]));
}

}  // namespace
}  // namespace quip::kernels::testing
