#include "ops/cuda/linear.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <cmath>
#include <limits>

#include "base/exact_math.h"

namespace quip::ops::cuda {
namespace {

using kernels::kTileColumns;
using kernels::kTileRows;

/// The centred levels times `columns`, in float16, a band of rows at a time. Both are padded to
/// whole tiles.
at::Tensor multiply_unpacked(const kernels::Layer& layer, const at::Tensor& columns,
                             const Device& device) {
  const int64_t width = columns.size(0);
  const int64_t rows = kernels::row_tiles(layer.output.width) * kTileRows;
  const int64_t band =
      std::clamp<int64_t>(device.dense_weights / width / kTileRows * kTileRows, kTileRows, rows);
  const at::Tensor dense = at::empty({band, width}, columns.options());
  at::Tensor product = at::empty({rows, columns.size(1)}, columns.options());
  for (int64_t first = 0; first < rows; first += band) {
    const int64_t count = std::min(band, rows - first);
    kernels::cuda::decode_centred(layer, first, count, dense.data_ptr(), device.stream);
    at::Tensor part = product.narrow(0, first, count);
    at::mm_out(part, dense.narrow(0, 0, count), columns);
  }
  return product;
}

/// The product runs in float16 whatever the input's type. That is finer than the fused kernel's
/// int8, and has tensor cores on every architecture.
at::Tensor linear_of_many(const kernels::Layer& layer, const at::Tensor& tokens,
                          at::TensorList state, const Device& device) {
  const rounding::Transforms transforms = format::read_transforms(state, layer);
  const at::Tensor rotated = transforms.before_codes(tokens.to(at::kFloat));
  const int64_t width = rotated.size(0);
  const int64_t count = rotated.size(1);

  // Each token is scaled so that no sum can exceed what float16 holds.
  constexpr double kLargestSum = 60'000;
  const at::Tensor scale = at::linalg_vector_norm(rotated, INFINITY, 0)
                               .mul_(static_cast<double>(layer.coding.top * width) / kLargestSum)
                               .clamp_min_(std::numeric_limits<float>::min());
  // Tensor cores want rows of a multiple of 16 bytes.
  const at::Tensor padded =
      at::zeros({kernels::column_tiles(width) * kTileColumns, kernels::ceil_div(count, 8) * 8},
                tokens.options().dtype(at::kHalf));
  at::Tensor values = padded.narrow(0, 0, width).narrow(1, 0, count);
  at::div_out(values, rotated, scale);

  const at::Tensor product = multiply_unpacked(layer, padded, device);
  return transforms.after_codes(product.narrow(0, 0, layer.output.width).narrow(1, 0, count) *
                                scale);
}

}  // namespace

void run_linear(const LinearCall& call, const at::Tensor& input, at::TensorList state,
                const Device& device) {
  const kernels::Layer& layer = call.layer();
  const kernels::Tokens tokens = call.tokens();
  if (tokens.count == 0) return;
  if (const auto plan = kernels::cuda::plan_linear(layer, tokens.count, device.limits)) {
    // Torch's allocator reuses it only on this stream, and keeps it for a graph that captures it.
    const at::Tensor workspace =
        at::empty({plan->workspace_floats}, input.options().dtype(at::kFloat));
    kernels::cuda::linear(layer, tokens, *plan, workspace.data_ptr<float>(), device.stream);
  } else {
    const ExactMath exact;
    call.output()
        .view({tokens.count, -1})
        .copy_(linear_of_many(layer, input.reshape({tokens.count, -1}), state, device));
  }
}

}  // namespace quip::ops::cuda
