#include <ATen/ATen.h>
#include <quip/ops.h>

#include "base/checks.h"
#include "format/stack.h"
#include "ops/registration.h"

namespace quip {
namespace ops {
namespace {

at::Tensor dequantize_anywhere(at::TensorList state, at::IntArrayRef header) {
  if (!format::is_stack(header)) return format::restore(state, header).dequantize();
  const format::StackHeader stack(header);
  format::check_stack(state, stack);
  const kernels::Layer& layer = stack.layer();
  at::Tensor weights = at::empty({stack.count(), layer.output.features, layer.input.features},
                                 state[LayerState::kCodes].options().dtype(at::kFloat));
  for (int64_t index = 0; index < stack.count(); ++index) {
    const LayerState expert = format::expert_of(state, stack, index);
    weights[index].copy_(dequantize_anywhere(expert.tensors, expert.header));
  }
  return weights;
}

at::Tensor dequantize_meta(at::TensorList state, at::IntArrayRef header) {
  format::check_header(header);
  check_devices(state.at(LayerState::kCodes), "codes", state);
  const LayerState stored{{}, header.vec()};
  at::DimVector sizes = {stored.out_features(), stored.in_features()};
  if (format::is_stack(header)) sizes.insert(sizes.begin(), stored.experts());
  return at::empty(sizes, state.at(LayerState::kCodes).options().dtype(at::kFloat));
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(quip, m) {
  m.def("dequantize(Tensor[] state, int[] header) -> Tensor");
  register_on_devices(m, "dequantize", TORCH_FN(dequantize_anywhere));
  m.impl("dequantize", c10::DispatchKey::Meta, TORCH_FN(dequantize_meta));
  register_without_gradient(m, "dequantize");
}

}  // namespace ops

at::Tensor dequantize(at::TensorList state, at::IntArrayRef header) {
  static const auto op = ops::find_operator<decltype(dequantize)>("quip::dequantize");
  // A list with no tensor gives the dispatcher no device, and its message would not say so.
  if (state.empty()) format::check_stored(state, header);
  return op.call(state, header);
}

}  // namespace quip
