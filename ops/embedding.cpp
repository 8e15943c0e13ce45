#include "ops/embedding.h"

#include <ATen/ATen.h>
#include <quip/ops.h>

#include "base/checks.h"
#include "format/state.h"
#include "ops/kernel.h"
#include "ops/registration.h"
#include "rounding/threads.h"

namespace quip {
namespace ops {
namespace {

void check_indices(const at::Tensor& indices) {
  TORCH_CHECK_TYPE(indices.scalar_type() == at::kLong || indices.scalar_type() == at::kInt,
                   "quip: indices must be int64 or int32, got ", indices.scalar_type());
}

at::Tensor embedding_cpu(const at::Tensor& indices, at::TensorList state, at::IntArrayRef header) {
  const format::KernelView view(state, header);
  check_same_device(indices, "indices", state[LayerState::kCodes], "codes");
  if (view.layer().mixes_outputs() || chosen_kernel() == nullptr) {
    return embedding_unfused(indices, state, header);
  }
  return look_up_on_cpu(*chosen_kernel(), view, indices);
}

at::Tensor embedding_meta(const at::Tensor& indices, at::TensorList state, at::IntArrayRef header) {
  check_indices(indices);
  check_devices(indices, "indices", state);
  std::vector<c10::SymInt> sizes = indices.sym_sizes().vec();
  sizes.emplace_back(format::read_header(header).input.features);
  return at::empty_symint(sizes, indices.options().dtype(at::kFloat));
}

}  // namespace

std::span<const int64_t> checked_rows(const at::Tensor& indices, int64_t count) {
  const std::span<const int64_t> rows(indices.data_ptr<int64_t>(), indices.numel());
  for (const int64_t row : rows) {
    TORCH_CHECK_INDEX(row >= 0 && row < count, "quip: indices must be from 0 to ", count - 1,
                      ", got ", row);
  }
  return rows;
}

at::Tensor empty_rows(const at::Tensor& indices, const kernels::Layer& layer) {
  check_indices(indices);
  at::DimVector sizes(indices.sizes());
  sizes.push_back(layer.input.features);
  return at::empty(sizes, indices.options().dtype(at::kFloat));
}

at::Tensor embedding_unfused(const at::Tensor& indices, at::TensorList state,
                             at::IntArrayRef header) {
  check_indices(indices);
  const at::Tensor weight = dequantize(state, header);
  const at::Tensor rows = indices.to(at::kLong).contiguous();
  // A GPU's indices are checked by the lookup itself.
  if (rows.is_cpu()) checked_rows(rows, weight.size(0));
  return at::embedding(weight, rows);
}

at::Tensor look_up_on_cpu(const kernels::cpu::Kernel& kernel, const format::KernelView& view,
                          const at::Tensor& indices) {
  at::Tensor weights = empty_rows(indices, view.layer());
  const at::Tensor rows = indices.to(at::kLong).contiguous();
  kernel.look_up(view.bands(), checked_rows(rows, view.layer().output.features),
                 weights.data_ptr<float>(), aten_threads());
  return weights;
}

TORCH_LIBRARY_FRAGMENT(quip, m) {
  m.def("embedding(Tensor indices, Tensor[] state, int[] header) -> Tensor");
  register_with_cuda_kernel(m, "embedding", TORCH_FN(embedding_cpu));
  m.impl("embedding", c10::DispatchKey::Meta, TORCH_FN(embedding_meta));
  register_without_gradient(m, "embedding");
}

}  // namespace ops

at::Tensor embedding(const at::Tensor& indices, at::TensorList state, at::IntArrayRef header) {
  static const auto op = ops::find_operator<decltype(embedding)>("quip::embedding");
  return op.call(indices, state, header);
}

}  // namespace quip
