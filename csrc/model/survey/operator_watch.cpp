#include "model/survey/operator_watch.h"

#include <algorithm>
#include <utility>

namespace quip::model {
namespace {

/// Tasks that the model launches inherit the callback, but not this, so they are not watched.
thread_local OperatorWatch* innermost = nullptr;

}  // namespace

OperatorWatch::OperatorWatch(Observer observer)
    : observer_(std::move(observer)), outer_(std::exchange(innermost, this)) {
  if (outer_ != nullptr) return;
  callback_ = at::addThreadLocalCallback(
      at::RecordFunctionCallback(notify).needsInputs(true).scopes({at::RecordScope::FUNCTION}));
}

OperatorWatch::~OperatorWatch() {
  innermost = outer_;
  if (outer_ == nullptr) at::removeCallback(callback_);
}

std::unique_ptr<at::ObserverContext> OperatorWatch::notify(const at::RecordFunction& call) {
  const at::DisableRecordFunctionGuard unwatched;
  for (const OperatorWatch* watch = innermost; watch != nullptr; watch = watch->outer_) {
    watch->observer_(call);
  }
  return nullptr;
}

c10::ArrayRef<const c10::IValue> arguments(const at::RecordFunction& call) {
  const auto stack = call.inputs();
  return stack.slice(stack.size() - std::min(stack.size(), call.num_inputs()));
}

}  // namespace quip::model
