// How TorchScript and Python reach the probe. Each operator takes the index of a site where its
// public counterpart takes a state.
#include <torch/library.h>

#include "model/sites/probe.h"
#include "ops/recurrent.h"

namespace quip::model {
namespace {

Probe& threads_probe() {
  TORCH_CHECK(Probe::current() != nullptr,
              "quip: a module under calibration must run on the thread that it was given to");
  return *Probe::current();
}

at::Tensor call_probe(const at::Tensor& input, int64_t site, std::shared_ptr<const Kind> kind) {
  Probe& probe = threads_probe();
  TORCH_CHECK_INDEX(static_cast<size_t>(site) < probe.model().sites.size(),
                    "quip: site must be one of the model's, got ", site);
  return probe.call({static_cast<size_t>(site), std::move(kind)}, input);
}

bool enter_block(int64_t block, at::TensorList inputs) {
  Probe& probe = threads_probe();
  TORCH_CHECK_INDEX(static_cast<size_t>(block) < probe.model().blocks.count,
                    "quip: block must be one of the model's, got ", block);
  return probe.enter_block(block, inputs);
}

at::Tensor probe_kind(const at::Tensor& input, int64_t site, const std::string& kind) {
  return call_probe(input, site, kind_named(kind));
}

at::Tensor probe_convolution(const at::Tensor& input, int64_t site, at::IntArrayRef kernel_size,
                             at::IntArrayRef stride, at::IntArrayRef padding,
                             at::IntArrayRef dilation) {
  return call_probe(input, site, convolution_kind({kernel_size, stride, padding, dilation}));
}

at::Tensor probe_stack(const at::Tensor& input, int64_t site, const at::Tensor& experts,
                       const Optional<at::Tensor>& weights) {
  const at::Tensor known = weights ? weights->detach() : at::Tensor();
  return call_probe(input, site, stack_kind({experts, known}));
}

std::vector<at::Tensor> probe_recurrent(const at::Tensor& input,
                                        const Optional<at::Tensor>& batch_sizes,
                                        at::TensorList hidden, at::IntArrayRef sites,
                                        int64_t num_layers, double dropout, bool train,
                                        bool bidirectional, bool batch_first) {
  std::vector<ops::RecurrentMatrix> matrices;
  for (const int64_t site : sites) {
    matrices.push_back({[site](const at::Tensor& rows) { return probe_kind(rows, site, "linear"); },
                        [site](const at::Tensor& rows) { return probe_kind(rows, site, "step"); }});
  }
  return ops::run_recurrent(input, batch_sizes, hidden, matrices, num_layers, dropout, train,
                            bidirectional, batch_first);
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(quip, m) {
  m.def("_probe(Tensor input, int site, str kind) -> Tensor", &probe_kind);
  m.def(
      "_probe_convolution(Tensor input, int site, int[] kernel_size, int[] stride, int[] padding, "
      "int[] dilation) -> Tensor",
      &probe_convolution);
  m.def(
      "_probe_recurrent(Tensor input, Tensor? batch_sizes, Tensor[] hidden, int[] sites, "
      "int num_layers, float dropout, bool train, bool bidirectional, bool batch_first) -> "
      "Tensor[]",
      &probe_recurrent);
  m.def("_probe_stack(Tensor input, int site, Tensor experts, Tensor? weights) -> Tensor",
        &probe_stack);
  m.def("_enter_block(int block, Tensor[] inputs) -> bool", &enter_block);
  m.def("_leave_block() -> ()", [] { threads_probe().leave_block(); });
  m.def("_repeats_blocks() -> bool", [] { return threads_probe().repeats_blocks(); });
}

}  // namespace quip::model
