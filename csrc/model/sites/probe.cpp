#include "model/sites/probe.h"

#include <c10/util/ScopeExit.h>
#include <quip/ops.h>

#include <utility>

#include "base/devices.h"
#include "base/modes.h"

namespace quip::model {
namespace {

thread_local Probe* current_probe = nullptr;

/// Calls `work` on a copy of the input on the work device, where that pays and changes nothing but
/// the last bits. Gradients would keep every weight there.
template <typename Work>
at::Tensor on_work_device(const Model& model, const Use& use, const at::Tensor& input,
                          const Work& work) {
  const Site& site = model.sites.at(use.site);
  const at::Device device = model.place_of_work(site.device);
  const bool travels = device != site.device && !site.stays_dense() && use.kind->is_observed() &&
                       input.is_cpu() && input.layout() == at::kStrided && !input.is_nested() &&
                       !at::GradMode::is_enabled() &&
                       c10::impl::tls_is_dispatch_key_excluded(c10::DispatchKey::AutocastCPU);
  // The input is elsewhere already if the site's block has travelled.
  if (!travels) return work(input, site.device.is_cpu() ? input.device() : site.device);
  const NoAutocast as_on_the_cpu;
  return work(input.to(device), device).cpu();
}

}  // namespace

at::Tensor Probe::call(const Use& use, const at::Tensor& input) {
  if (!has_state(use.site)) return call_dense(use, input);
  // NOLINTNEXTLINE(bugprone-unchecked-optional-access): has_state checked it.
  const LayerState& state = *(*states_)[use.site];
  const at::ScalarType type = model_.sites[use.site].held.weight.scalar_type();
  const auto run_quantized = [&](const at::Tensor& values, at::Device device) {
    const std::vector<at::Tensor> tensors = moved_to(device, state.tensors);
    const MatrixOperations kernels{
        [&](const at::Tensor& rows) { return quip::linear(rows, tensors, state.header); },
        [&](const at::Tensor& indices) {
          return quip::embedding(indices, tensors, state.header).to(type);
        },
        [&](const at::Tensor& rows, const at::Tensor& experts) {
          return quip::gather_linear(rows, experts, tensors, state.header);
        }};
    return use.kind->run_quantized(kernels, values);
  };
  at::Tensor output;
  recording_fault([&] { output = on_work_device(model_, use, input, run_quantized); });
  return output;
}

at::Tensor Probe::call_dense(const Use& use, const at::Tensor& input) const {
  return on_work_device(model_, use, input, [&](const at::Tensor& values, at::Device device) {
    return use.kind->run_dense(model_.sites[use.site].fetch().to(device), values);
  });
}

bool Probe::enter_block(size_t block, at::TensorList /*inputs*/) {
  block_ = block;
  is_away_ = model_.blocks.travel && sends_blocks();
  bring_block();
  return is_away_;
}

void Probe::bring_block() const {
  if (block_ && model_.blocks.bring) model_.blocks.bring(*block_, is_away_);
}

void Probe::as_current(const std::function<void()>& work) {
  const auto restore =
      c10::make_scope_exit([outer = std::exchange(current_probe, this)] { current_probe = outer; });
  try {
    work();
  } catch (...) {
    if (!fault_) throw;
  }
  rethrow_fault();
}

at::Tensor Probe::run(size_t batch, bool with_gradients) {
  const c10::AutoGradMode mode(with_gradients);
  at::Tensor result;
  as_current([&] { result = model_.run(batch); });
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
