#include <ATen/ATen.h>
#include <quip/ops.h>

#include "base/checks.h"
#include "format/state.h"
#include "ops/registration.h"

namespace quip {
namespace ops {
namespace {

at::Tensor dequantize_anywhere(at::TensorList state, at::IntArrayRef header) {
  return format::restore(state, header).dequantize();
}

at::Tensor dequantize_meta(at::TensorList state, at::IntArrayRef header) {
  const kernels::Layer layer = format::read_header(header);
  check_devices(state.at(LayerState::kCodes), "codes", state);
  return at::empty({layer.output.features, layer.input.features},
                   state.at(LayerState::kCodes).options().dtype(at::kFloat));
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
  if (state.empty()) format::check_state(state, header);
  return op.call(state, header);
}

}  // namespace quip
