#include <ATen/ATen.h>
#include <quip/ops.h>

#include "base/checks.h"
#include "ops/registration.h"
#include "rounding/rotation.h"

namespace quip {
namespace ops {
namespace {

/// Returns the width that the factors act on.
int64_t check_kronecker(const at::Tensor& x, at::TensorList factors,
                        const at::Tensor& permutation) {
  check_real(x, "x");
  TORCH_CHECK_VALUE(!factors.empty(), "quip: factors must hold at least one matrix, got none");
  int64_t width = 1;
  for (size_t i = 0; i < factors.size(); ++i) {
    const std::string name = c10::str("factors[", i, "]");
    const at::Tensor& factor = factors[i];
    check_real(factor, name.c_str());
    check_same_device(factor, name.c_str(), x, "x");
    TORCH_CHECK_VALUE(factor.dim() == 2 && factor.size(0) == factor.size(1) && factor.size(0) > 0,
                      "quip: ", name, " must be a square matrix, got shape ", factor.sizes());
    TORCH_CHECK_VALUE(!__builtin_mul_overflow(width, factor.size(0), &width),
                      "quip: the product of the factors' sizes overflows at ", name);
  }
  check_last_size(x, "x, the product of the factors' sizes,", width);
  if (permutation.defined()) {
    TORCH_CHECK_TYPE(at::isIntegralType(permutation.scalar_type(), /*includeBool=*/false),
                     "quip: permutation must hold integers, got ", permutation.scalar_type());
    TORCH_CHECK_VALUE(permutation.sizes().equals({width}), "quip: permutation must have shape [",
                      width, "], got ", permutation.sizes());
    check_same_device(permutation, "permutation", x, "x");
  }
  return width;
}

/// On a GPU a check would wait for the device, so entries out of range are clamped instead.
at::Tensor safe_permutation(const at::Tensor& permutation, int64_t width) {
  if (!permutation.defined()) return permutation;
  at::Tensor order = permutation.to(at::kLong).contiguous();
  // torch.compile's tensors are on the CPU too, but have no values.
  const bool is_readable = order.is_cpu() && !order.key_set().has(c10::DispatchKey::Python);
  if (!is_readable) return order.clamp(0, width - 1);
  std::vector<bool> seen(width);
  for (const int64_t index : at::IntArrayRef(order.data_ptr<int64_t>(), width)) {
    const bool in_range = index >= 0 && index < width;
    TORCH_CHECK_VALUE(in_range && !seen[index], "quip: permutation must hold each of 0 to ",
                      width - 1, " once, got ", index, in_range ? " twice" : "");
    seen[index] = true;
  }
  return order;
}

at::Tensor kronecker_anywhere(const at::Tensor& x, at::TensorList factors,
                              const Optional<at::Tensor>& permutation, bool inverse) {
  const at::Tensor order = permutation.value_or(at::Tensor());
  const int64_t width = check_kronecker(x, factors, order);
  const c10::impl::ExcludeDispatchKeyGuard no_autocast(c10::autocast_dispatch_keyset);
  const rounding::Rotation rotation{
      .features = width, .factors = factors.vec(), .permutation = safe_permutation(order, width)};
  const at::Tensor columns =
      x.reshape({-1, width}).t().to(at::promote_types(x.scalar_type(), at::kFloat));
  const at::Tensor result = inverse ? rotation.apply_transposed(columns) : rotation.apply(columns);
  return result.t().to(x.scalar_type()).contiguous().view(x.sizes());
}

at::Tensor kronecker_meta(const at::Tensor& x, at::TensorList factors,
                          const Optional<at::Tensor>& permutation, bool /*inverse*/) {
  check_kronecker(x, factors, permutation.value_or(at::Tensor()));
  return at::empty_symint(x.sym_sizes(), x.options());
}

/// Autograd follows the products themselves, so the factors get their gradient too.
at::Tensor kronecker_autograd(const at::Tensor& x, at::TensorList factors,
                              const Optional<at::Tensor>& permutation, bool inverse) {
  const bool learned = std::ranges::any_of(factors, &at::Tensor::requires_grad);
  if (at::GradMode::is_enabled() && (x.requires_grad() || learned)) {
    return kronecker_anywhere(x, factors, permutation, inverse);
  }
  const at::AutoDispatchBelowAutograd below_autograd;
  return quip::kronecker(x, factors, permutation, inverse);
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(quip, m) {
  m.def(
      "kronecker(Tensor x, Tensor[] factors, Tensor? permutation=None, bool inverse=False) -> "
      "Tensor");
  register_on_devices(m, "kronecker", TORCH_FN(kronecker_anywhere));
  m.impl("kronecker", c10::DispatchKey::Meta, TORCH_FN(kronecker_meta));
  m.impl("kronecker", c10::DispatchKey::Autograd, TORCH_FN(kronecker_autograd));
}

}  // namespace ops

at::Tensor kronecker(const at::Tensor& x, at::TensorList factors,
                     const Optional<at::Tensor>& permutation, bool inverse) {
  static const auto op = ops::find_operator<decltype(kronecker)>("quip::kronecker");
  return op.call(x, factors, permutation, inverse);
}

}  // namespace quip
