#include "rounding/rotation.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <bit>
#include <cmath>
#include <numbers>

#include "base/exact_math.h"
#include "kernels/layer.h"
#include "kernels/layout.h"
#include "rounding/linear_algebra.h"

namespace quip::rounding {
namespace {

using kernels::ceil_div;

/// Floats in the widest vector register.
constexpr int64_t kLanes = 16;

at::Tensor multiply_factors(at::Tensor columns, const std::vector<at::Tensor>& factors,
                            bool transposed) {
  const int64_t width = columns.size(0);
  const int64_t count = columns.size(1);
  int64_t outer = 1;
  if (!factors.empty()) columns = row_major(columns);
  for (const at::Tensor& factor : factors) {
    const int64_t size = factor.size(0);
    const at::Tensor matrix = (transposed ? factor.t() : factor).to(columns.scalar_type());
    columns = at::bmm(matrix.expand({outer, size, size}),
                      columns.reshape({outer, size, width / (outer * size) * count}));
    outer *= size;
  }
  return columns.reshape({width, count});
}

/// The least size whose power `parts` is at least `count`.
int64_t ceil_root(int64_t count, int64_t parts) {
  int64_t root = 1;
  while (std::pow(root, parts) < static_cast<double>(count)) ++root;
  return root;
}

/// `parts` sizes, within a ratio of about four, with the least product that is at least `count`.
std::vector<int64_t> split_evenly(int64_t count, int64_t parts) {
  if (parts == 1) return {count};
  const auto ending_in = [&](int64_t size) {
    std::vector<int64_t> sizes = split_evenly(ceil_div(count, size), parts - 1);
    sizes.push_back(size);
    return sizes;
  };
  const int64_t root = ceil_root(count, parts);
  std::vector<int64_t> best = ending_in(root);
  for (int64_t size = root; size <= std::min<int64_t>(2 * root, kernels::kMaxFactorSize); ++size) {
    std::vector<int64_t> sizes = ending_in(size);
    if (c10::multiply_integers(sizes) < c10::multiply_integers(best)) best = std::move(sizes);
  }
  return best;
}

/// Sizes for `features` that end in `tail`. What is left is one factor, up to `largest`, or two.
std::vector<int64_t> sizes_ending_in(const std::vector<int64_t>& tail, int64_t features,
                                     int64_t largest) {
  const int64_t rest = ceil_div(features, c10::multiply_integers(tail));
  std::vector<int64_t> sizes = split_evenly(rest, rest <= largest ? 1 : 2);
  sizes.insert(sizes.end(), tail.begin(), tail.end());
  std::erase(sizes, 1);
  return sizes;
}

at::Tensor flat_factor(int64_t size) {
  const at::TensorOptions float64 = at::dtype(at::kDouble);
  at::Tensor factor = at::ones({1, 1}, float64);
  if (std::has_single_bit(static_cast<uint64_t>(size))) {
    const at::Tensor butterfly = at::tensor({1.0, 1.0, 1.0, -1.0}, float64).view({2, 2});
    while (factor.size(0) < size) factor = at::kron(factor, butterfly);
  } else {
    const at::Tensor index = at::arange(size, float64);
    const at::Tensor angle = at::outer(index, index) * (2 * std::numbers::pi / double(size));
    factor = angle.cos() + angle.sin();
  }
  return factor / std::sqrt(size);
}

at::Tensor random_factor(int64_t size, at::Generator& generator) {
  const auto [q, r] = at::linalg_qr(at::randn({size, size}, generator, at::dtype(at::kDouble)));
  // QR's own choice of signs would make the distribution uneven.
  return q * r.diagonal().sign();
}

}  // namespace

int64_t Rotation::width() const {
  int64_t product = 1;
  for (const at::Tensor& factor : factors) product *= factor.size(0);
  return factors.empty() ? features : product;
}

at::Tensor Rotation::apply(const at::Tensor& columns) const {
  at::Tensor moved = permutation.defined() ? columns.index_select(0, permutation) : columns;
  if (width() > features) {
    moved = at::cat({moved, at::zeros({width() - features, moved.size(1)}, moved.options())});
  }
  return multiply_factors(moved, factors, /*transposed=*/false);
}

at::Tensor Rotation::apply_transposed(const at::Tensor& columns) const {
  at::Tensor moved = multiply_factors(columns, factors, /*transposed=*/true).narrow(0, 0, features);
  return permutation.defined() ? at::zeros_like(moved).index_copy(0, permutation, moved) : moved;
}

Rotation Rotation::dual() const {
  Rotation result = *this;
  for (at::Tensor& factor : result.factors) {
    factor = factor.to(at::kCPU, at::kDouble).inverse().t().to(factor.options());
  }
  return result;
}

std::vector<int64_t> factor_sizes(int64_t features, Factors kind, int64_t count) {
  if (kind == Factors::kNone) return {};
  TORCH_CHECK_VALUE(features <= kernels::kMaxWidth,
                    "quip: outputs that are rotated must number at most ", kernels::kMaxWidth,
                    ", got ", features, "; set rotate_outputs to false");
  if (count != 0) {
    TORCH_CHECK_VALUE(ceil_root(features, count) <= kernels::kMaxFactorSize,
                      "quip: factors must be over ", count, " for a width of ", features,
                      ", as a factor's size is at most ", kernels::kMaxFactorSize);
    std::vector<int64_t> sizes = split_evenly(features, count);
    std::erase(sizes, 1);
    return sizes;
  }
  if (kind == Factors::kRandom) {
    const bool fits_two = features <= kernels::kMaxFactorSize * kernels::kMaxFactorSize;
    return fits_two ? sizes_ending_in({}, features, 1) : sizes_ending_in({64}, features, 1);
  }
  // The second factor of 16 is taken where it adds under 1/64 of padding.
  const int64_t padding = ceil_div(features, kLanes * kLanes) * kLanes * kLanes - features;
  return padding <= features / 64 ? sizes_ending_in({kLanes, kLanes}, features, 64)
                                  : sizes_ending_in({kLanes}, features, 32);
}

Rotation draw_rotation(int64_t features, Factors kind, bool permute, at::Generator& generator,
                       at::Device device, int64_t count) {
  Rotation rotation;
  rotation.features = features;
  for (const int64_t size : factor_sizes(features, kind, count)) {
    const at::Tensor factor =
        kind == Factors::kFlat ? flat_factor(size) : random_factor(size, generator);
    rotation.factors.push_back(storable(factor).to(device));
  }
  if (permute && !rotation.factors.empty()) {
    rotation.permutation = at::randperm(features, generator, at::dtype(at::kLong)).to(device);
  }
  return rotation;
}

}  // namespace quip::rounding
