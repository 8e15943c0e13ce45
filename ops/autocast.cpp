// Under autocast a quantized layer gives the type that a dense one would.
#include <ATen/autocast_mode.h>
#include <quip/ops.h>
#include <torch/library.h>

namespace quip::ops {
namespace {

/// Only the output is cast: the kernels are as fast on a wide input, and more exact.
template <auto kOperator, typename... Arguments>
at::Tensor casting_output(const at::Tensor& input, Arguments... arguments) {
  const c10::impl::ExcludeDispatchKeyGuard no_autocast(c10::autocast_dispatch_keyset);
  at::Tensor output = kOperator(input, arguments...);
  if (input.scalar_type() == at::kDouble) return output;
  return output.to(at::autocast::get_lower_precision_fp_from_device_type(input.device().type()));
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(quip, m) {
  using Ints = at::IntArrayRef;
  using State = at::TensorList;
  for (const auto key : {c10::DispatchKey::AutocastCPU, c10::DispatchKey::AutocastCUDA}) {
    m.impl("linear", key, &casting_output<quip::linear, State, Ints>);
    m.impl("gather_linear", key,
           &casting_output<quip::gather_linear, const at::Tensor&, State, Ints>);
    m.impl("convolution", key,
           &casting_output<quip::convolution, State, Ints, Ints, Ints, Ints, Ints>);
  }
}

}  // namespace quip::ops
