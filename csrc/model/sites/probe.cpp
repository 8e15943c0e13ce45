#include "model/sites/probe.h"

#include <c10/core/GradMode.h>
#include <c10/util/ScopeExit.h>
#include <quip/ops.h>
#include <torch/library.h>

#include <utility>

namespace quip::model {
namespace {

thread_local Probe* current_probe = nullptr;

Probe& required_probe() {
  TORCH_CHECK(current_probe != nullptr,
              "quip: a module under calibration must run on the thread that it was given to");
  return *current_probe;
}

at::Tensor probe_linear(const at::Tensor& input, int64_t site) {
  return required_probe().linear(site, input);
}

at::Tensor probe_embedding(const at::Tensor& indices, int64_t site) {
  return required_probe().embedding(site, indices);
}

}  // namespace

at::Tensor Probe::run(const Model& model, size_t batch, bool with_gradients) {
  const c10::AutoGradMode mode(with_gradients);
  const auto restore =
      c10::make_scope_exit([outer = std::exchange(current_probe, this)] { current_probe = outer; });
  return model.run(batch);
}

Probe* Probe::current() { return current_probe; }

at::Tensor StateProbe::linear(size_t site, const at::Tensor& input) {
  const std::optional<LayerState>& state = states_.at(site);
  return state ? quip::linear(input, state->tensors, state->header) : sites_[site].linear(input);
}

at::Tensor StateProbe::embedding(size_t site, const at::Tensor& indices) {
  const std::optional<LayerState>& state = states_.at(site);
  const Site& layer = sites_[site];
  if (!state) return layer.embedding(indices);
  return quip::embedding(indices, state->tensors, state->header).to(layer.weight.scalar_type());
}

TORCH_LIBRARY_FRAGMENT(quip, m) {
  m.def("_probe_linear(Tensor input, int site) -> Tensor", &probe_linear);
  m.def("_probe_embedding(Tensor indices, int site) -> Tensor", &probe_embedding);
}

}  // namespace quip::model
