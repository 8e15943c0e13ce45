#include "model/sites/probe.h"

#include <c10/util/ScopeExit.h>
#include <quip/ops.h>

#include <utility>

namespace quip::model {
namespace {

thread_local Probe* current_probe = nullptr;

}  // namespace

at::Tensor Probe::call(const Use& use, const at::Tensor& input) {
  if (!has_state(use.site)) return call_dense(use, input);
  // NOLINTNEXTLINE(bugprone-unchecked-optional-access): has_state checked it.
  const LayerState& state = *(*states_)[use.site];
  const at::ScalarType type = model_.sites[use.site].held.weight.scalar_type();
  const MatrixOperations kernels{
      [&](const at::Tensor& rows) { return quip::linear(rows, state.tensors, state.header); },
      [&](const at::Tensor& indices) {
        return quip::embedding(indices, state.tensors, state.header).to(type);
      }};
  at::Tensor output;
  recording_fault([&] { output = use.kind->run_quantized(kernels, input); });
  return output;
}

at::Tensor Probe::call_dense(const Use& use, const at::Tensor& input) const {
  return use.kind->run_dense(model_.sites.at(use.site).fetch(), input);
}

at::Tensor Probe::run(size_t batch, bool with_gradients) {
  const c10::AutoGradMode mode(with_gradients);
  const auto restore =
      c10::make_scope_exit([outer = std::exchange(current_probe, this)] { current_probe = outer; });
  at::Tensor result;
  try {
    result = model_.run(batch);
  } catch (...) {
    if (!fault_) throw;
  }
  rethrow_fault();
  return result;
}

Probe* Probe::current() { return current_probe; }

void Probe::recording_fault(const std::function<void()>& work) {
  try {
    work();
  } catch (...) {
    fault_ = std::current_exception();
    throw;
  }
}

void Probe::rethrow_fault() const {
  if (fault_) std::rethrow_exception(fault_);
}

}  // namespace quip::model
