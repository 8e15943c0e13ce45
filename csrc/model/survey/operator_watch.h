// Sees the operators that a model calls between its linear layers.
#pragma once

#include <ATen/core/ivalue.h>
#include <ATen/record_function.h>

#include <functional>

namespace quip::model {

/// While it lives, `observer` is called before each operator on this thread, except those that the
/// observer itself calls. torch swallows any exception from it. Probes hide their own work with
/// at::DisableRecordFunctionGuard. A thread has at most one watch.
class OperatorWatch {
 public:
  using Observer = std::function<void(const at::RecordFunction& call)>;

  explicit OperatorWatch(Observer observer);
  OperatorWatch(const OperatorWatch&) = delete;
  OperatorWatch& operator=(const OperatorWatch&) = delete;
  ~OperatorWatch();

 private:
  static std::unique_ptr<at::ObserverContext> notify(const at::RecordFunction& call);

  at::RecordFunctionGuard enabled_;
  Observer observer_;
  at::CallbackHandle callback_ = 0;
};

/// The operator's own arguments. Under TorchScript, `call.inputs()` is the interpreter's stack.
c10::ArrayRef<const c10::IValue> arguments(const at::RecordFunction& call);

/// The tensor that an in-place operator writes. Undefined for any other operator.
at::Tensor written_by(const at::RecordFunction& call);

/// Calls `visit` on each defined tensor among an operator's inputs or outputs.
template <typename Values, typename Visit>
void for_each_tensor(const Values& values, const Visit& visit) {
  for (const c10::IValue& value : values) {
    if (value.isTensor() && value.toTensor().defined()) visit(value.toTensor());
    if (!value.isTensorList()) continue;
    for (const at::Tensor& tensor : value.toTensorVector()) {
      if (tensor.defined()) visit(tensor);
    }
  }
}

}  // namespace quip::model
