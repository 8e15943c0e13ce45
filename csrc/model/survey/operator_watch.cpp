#include "model/survey/operator_watch.h"

#include <algorithm>
#include <string_view>
#include <utility>

namespace quip::model {
namespace {

/// Tasks that the model launches inherit the callback, but not this pointer, so they go unwatched.
thread_local OperatorWatch* current_watch = nullptr;

}  // namespace

OperatorWatch::OperatorWatch(Observer observer) : observer_(std::move(observer)) {
  TORCH_CHECK(current_watch == nullptr, "quip: a model's forward must not call quantize");
  callback_ = at::addThreadLocalCallback(
      at::RecordFunctionCallback(notify).needsInputs(true).scopes({at::RecordScope::FUNCTION}));
  current_watch = this;
}

OperatorWatch::~OperatorWatch() {
  current_watch = nullptr;
  at::removeCallback(callback_);
}

std::unique_ptr<at::ObserverContext> OperatorWatch::notify(const at::RecordFunction& call) {
  const at::DisableRecordFunctionGuard unwatched;
  if (current_watch != nullptr) current_watch->observer_(call);
  return nullptr;
}

c10::ArrayRef<const c10::IValue> arguments(const at::RecordFunction& call) {
  const auto stack = call.inputs();
  return stack.slice(stack.size() - std::min(stack.size(), call.num_inputs()));
}

at::Tensor written_by(const at::RecordFunction& call) {
  const auto given = arguments(call);
  const bool is_in_place = std::string_view(call.name()).ends_with('_');
  return is_in_place && !given.empty() && given[0].isTensor() ? given[0].toTensor() : at::Tensor();
}

}  // namespace quip::model
