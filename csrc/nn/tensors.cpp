#include "nn/tensors.h"

#include <ATen/core/dispatch/Dispatcher.h>
#include <torch/library.h>

#include <algorithm>
#include <limits>

namespace quip {
namespace {

/// torch has no read-only tensors. This is the dispatch key that it keeps free for wrappers: views
/// inherit it, and it comes before autograd.
constexpr c10::DispatchKey kReadOnly = c10::DispatchKey::TESTING_ONLY_GenericWrapper;

constexpr const char* kWayToWrite = "; change it before quantizing, or load a dense checkpoint";

bool is_read_only(const at::Tensor& tensor) { return tensor.key_set().has(kReadOnly); }

bool holds_read_only(const c10::IValue& value) {
  if (value.isList()) return std::ranges::any_of(value.toListRef(), holds_read_only);
  return value.isTensor() && is_read_only(value.toTensor());
}

void refuse_writes(const c10::OperatorHandle& op, c10::DispatchKeySet keys,
                   torch::jit::Stack* stack) {
  const std::string& name = op.schema().name();
  const std::vector<c10::Argument>& formal = op.schema().arguments();
  const bool changes_values = name != "aten::requires_grad_" && name != "aten::detach_";
  for (size_t index = 0; changes_values && index < formal.size(); ++index) {
    const c10::AliasInfo* alias = formal[index].alias_info();
    TORCH_CHECK(alias == nullptr || !alias->isWrite() ||
                    !holds_read_only(torch::jit::peek(*stack, index, formal.size())),
                "quip: a quantized module's weight and bias must not be written to, got ", name,
                kWayToWrite);
  }
  op.redispatchBoxed(keys & c10::DispatchKeySet(c10::DispatchKeySet::FULL_AFTER, kReadOnly), stack);
}

}  // namespace

at::Tensor read_only(const at::Tensor& tensor) {
  // On first use, so that a host without C++ modules keeps the key for itself.
  [[maybe_unused]] static const torch::Library* const registration = [] {
    auto* library = new torch::Library(torch::Library::IMPL, "_", kReadOnly, __FILE__, __LINE__);
    library->fallback(torch::CppFunction::makeFromBoxedFunction<&refuse_writes>());
    return library;
  }();
  auto alias = c10::make_intrusive<c10::TensorImpl>(
      c10::Storage(tensor.storage()), tensor.key_set().add(kReadOnly), tensor.dtype());
  alias->set_sizes_and_strides(tensor.sizes(), tensor.strides());
  alias->set_storage_offset(tensor.storage_offset());
  return at::Tensor(std::move(alias));
}

at::Tensor placeholder(at::IntArrayRef sizes, const at::TensorOptions& type) {
  return read_only(at::full({}, std::numeric_limits<double>::quiet_NaN(), type).expand(sizes));
}

void require_unreplaced(const at::Tensor& member, const char* name, bool has_it) {
  TORCH_CHECK(has_it ? is_read_only(member) : !member.defined(), "quip: a quantized module's ",
              name, " must not be replaced, got another tensor", kWayToWrite);
}

at::Tensor copy_of(const at::Tensor& tensor, const Optional<at::Device>& device) {
  if (!tensor.defined()) return tensor;
  at::Tensor copy = tensor.detach().to(device.value_or(tensor.device()), tensor.scalar_type(),
                                       /*non_blocking=*/false, /*copy=*/true);
  return copy.set_requires_grad(tensor.requires_grad());
}

}  // namespace quip
