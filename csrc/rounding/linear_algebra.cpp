#include "rounding/linear_algebra.h"

#include <ATen/ATen.h>
#include <ATen/TensorSubclassLikeUtils.h>

#include <algorithm>

#include "base/bands.h"
#include "kernels/cpu/dense.h"
#include "kernels/layout.h"
#include "rounding/threads.h"

namespace quip::rounding {
namespace {

/// Triangles are halved down to this size, so that nearly all the work lies in large products.
constexpr int64_t kLeafSize = 64;

bool is_cpu_float32(const at::Tensor& matrix) {
  return matrix.is_cpu() && matrix.scalar_type() == at::kFloat;
}

bool is_leaf(const at::Tensor& triangle) {
  return triangle.size(0) <= kLeafSize || !is_cpu_float32(triangle);
}

/// The two halves of a triangle's rows, or of its columns.
struct Halves {
  explicit Halves(int64_t size) : middle(kernels::ceil_div(size, 2 * kLeafSize) * kLeafSize) {}
  at::Tensor of(const at::Tensor& matrix, int half, int64_t dim = 0) const {
    return half == 0 ? matrix.slice(dim, 0, middle) : matrix.slice(dim, middle);
  }
  at::Tensor block(const at::Tensor& matrix, int row, int column) const {
    return of(of(matrix, row), column, 1);
  }
  int64_t middle;
};

void multiply(const at::Tensor& result, const at::Tensor& left, const at::Tensor& right, bool adds,
              const ProductOptions& options) {
  const bool is_own = is_cpu_float32(result) && is_cpu_float32(left) && is_cpu_float32(right) &&
                      result.stride(1) == 1;
  if (!is_own) {
    result.addmm_(left, right, adds ? 1 : 0, options.factor);
    return;
  }
  TORCH_INTERNAL_ASSERT(left.size(1) == right.size(0) &&
                        result.sizes().equals({left.size(0), right.size(1)}));
  kernels::cpu::multiply_dense(
      kernels::cpu::fastest_kernel(),
      {.rows = left.size(0),
       .columns = right.size(1),
       .depth = left.size(1),
       .left = {left.data_ptr<float>(), left.stride(0), left.stride(1)},
       .right = {right.data_ptr<float>(), right.stride(1), right.stride(0)},
       .result = result.data_ptr<float>(),
       .result_stride = result.stride(0),
       .factor = static_cast<float>(options.factor),
       .adds = adds,
       .is_lower = options.is_lower},
      options.may_round, aten_threads());
}

/// By bands of rows, which skip most of the zeros.
at::Tensor triangle_mm(const at::Tensor& triangle, bool is_upper, const at::Tensor& columns) {
  const int64_t size = triangle.size(0);
  const at::Tensor result = at::empty(columns.sizes(), columns.options());
  for_each_band(0, size, std::max<int64_t>(192, size / 12), [&](int64_t first, int64_t last) {
    const int64_t begin = is_upper ? first : 0;
    const int64_t end = is_upper ? size : last;
    multiply(result.slice(0, first, last), triangle.slice(0, first, last).slice(1, begin, end),
             columns.slice(0, begin, end), /*adds=*/false, {});
  });
  return result;
}

bool factor_lower_triangle(const at::Tensor& matrix) {
  if (is_leaf(matrix)) {
    // Reversing rows and columns turns Cholesky's L Lᵀ into Lᵀ L.
    const auto [lower, failure] = at::linalg_cholesky_ex(matrix.t().flip({0, 1}));
    matrix.copy_(lower.t().flip({0, 1}));
    return failure.item<int>() == 0 && all_finite(lower.diagonal());
  }
  InterruptScope::check();
  const Halves halves(matrix.size(0));
  if (!factor_lower_triangle(halves.block(matrix, 1, 1))) return false;
  const at::Tensor corner = halves.block(matrix, 1, 0);
  solve_in_place(halves.block(matrix, 1, 1).t(), /*is_upper=*/true, corner);
  add_product(halves.block(matrix, 0, 0), corner.t(), corner, {.factor = -1, .is_lower = true});
  return factor_lower_triangle(halves.block(matrix, 0, 0));
}

}  // namespace

void add_product(const at::Tensor& result, const at::Tensor& left, const at::Tensor& right,
                 const ProductOptions& options) {
  multiply(result, left, right, /*adds=*/true, options);
}

at::Tensor product(const at::Tensor& left, const at::Tensor& right, const ProductOptions& options) {
  at::Tensor result = at::empty({left.size(0), right.size(1)}, left.options());
  multiply(result, left, right, /*adds=*/false, options);
  return result;
}

at::Tensor lower_mm(const at::Tensor& lower, const at::Tensor& columns) {
  return triangle_mm(lower, /*is_upper=*/false, columns);
}

at::Tensor upper_mm(const at::Tensor& upper, const at::Tensor& columns) {
  return triangle_mm(upper, /*is_upper=*/true, columns);
}

void solve_in_place(const at::Tensor& triangle, bool is_upper, const at::Tensor& columns) {
  const int64_t size = triangle.size(0);
  if (!is_leaf(triangle)) {
    const Halves halves(size);
    const int first = is_upper ? 1 : 0;
    const int second = 1 - first;
    solve_in_place(halves.block(triangle, first, first), is_upper, halves.of(columns, first));
    add_product(halves.of(columns, second), halves.block(triangle, second, first),
                halves.of(columns, first), {.factor = -1});
    solve_in_place(halves.block(triangle, second, second), is_upper, halves.of(columns, second));
  } else if (is_cpu_float32(triangle) && columns.size(1) > size) {
    // A product with the inverse is several times as fast as substitution.
    const at::Tensor identity = at::eye(size, triangle.options());
    columns.copy_(product(at::linalg_solve_triangular(triangle, identity, is_upper), columns));
  } else {
    columns.copy_(at::linalg_solve_triangular(triangle, columns, is_upper));
  }
}

bool factor_in_place(const at::Tensor& matrix) {
  if (!factor_lower_triangle(matrix)) return false;
  matrix.tril_();
  return true;
}

at::Tensor mirrored(const at::Tensor& lower) {
  at::Tensor whole = row_major(lower.tril_().t()) + lower;
  whole.diagonal().copy_(lower.diagonal());
  return whole;
}

at::Tensor row_major(const at::Tensor& matrix) {
  const bool is_plain =
      is_cpu_float32(matrix) && !matrix.requires_grad() && !at::isTensorSubclassLike(matrix);
  if (!is_plain || matrix.is_contiguous() || matrix.stride(0) != 1) return matrix.contiguous();
  at::Tensor result = at::empty(matrix.sizes(), matrix.options());
  kernels::cpu::transpose({matrix.data_ptr<float>(), matrix.stride(1), 1}, matrix.size(1),
                          matrix.size(0), result.data_ptr<float>(), aten_threads());
  return result;
}

}  // namespace quip::rounding
