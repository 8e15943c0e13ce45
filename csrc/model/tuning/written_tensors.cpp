#include "model/tuning/written_tensors.h"

#include <ATen/ATen.h>

namespace quip::model::tuning {

WrittenTensors::WrittenTensors() : watch_([this](const at::RecordFunction& op) { note(op); }) {}

WrittenTensors::~WrittenTensors() {
  const at::DisableRecordFunctionGuard unwatched;
  for (const auto& weak : written_) {
    const at::Tensor tensor(weak.lock());
    if (tensor.defined() && tensor.grad_fn() != nullptr) tensor.detach_();
  }
}

void WrittenTensors::note(const at::RecordFunction& op) {
  const at::Tensor target = written_by(op);
  if (!target.defined() || target.requires_grad()) return;
  written_.emplace_back(target.is_view() ? target._base().getIntrusivePtr()
                                         : target.getIntrusivePtr());
}

}  // namespace quip::model::tuning
