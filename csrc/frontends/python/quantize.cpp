// The private operators through which Python quantizes. A state crosses as its ten tensors and then
// its header. A report crosses as its JSON and its printed table.
#include <ATen/ATen.h>
#include <quip/ops.h>
#include <quip/quantize.h>
#include <torch/library.h>

#include <tuple>

#include "format/named_state.h"
#include "format/output_file.h"
#include "frontends/python/host.h"
#include "frontends/torchscript/files.h"
#include "model/pipeline.h"
#include "options/json.h"
#include "options/recipe.h"

namespace quip::python {
namespace {

using Names = std::vector<std::string>;
using Tensors = std::vector<at::Tensor>;

void append(Tensors& entries, const LayerState& state) {
  entries.insert(entries.end(), state.tensors.begin(), state.tensors.end());
  entries.push_back(format::header_tensor(state));
}

Names texts_of(const Report& report) { return {report.to_json(), c10::str(report)}; }

at::Tensor unless_empty(const at::Tensor& tensor) {
  return tensor.numel() == 0 ? at::Tensor() : tensor;
}

void check_options(const std::string& options) { options_from_json(options); }

Tensors quantize_layer(int64_t handle, const std::string& options, const at::Tensor& weight,
                       const Optional<at::Tensor>& bias, const at::Tensor& inputs) {
  const Host host(handle);
  Tensors entries;
  append(entries, quantize_linear(weight, bias, inputs, with_codebook(host.options(options))));
  return entries;
}

/// `names` and `weights` list the sites first, and then the model's other tensors. `use_sites` and
/// `use_kinds` list the uses. Returns the sites that were quantized, their states, and the report.
std::tuple<std::vector<int64_t>, Tensors, Names> quantize_eager(
    int64_t handle, const std::string& options, const Names& names, at::TensorList weights,
    at::TensorList biases, const Names& dense_reasons, at::IntArrayRef use_sites,
    const Names& use_kinds, at::TensorList masks) {
  const Host host(handle);
  model::Model model{.batch_count = masks.size(),
                     .run = [&](size_t batch) { return host.run(batch); },
                     .hides_reads = true};
  for (size_t index = 0; index < biases.size(); ++index) {
    model.sites.push_back({names.at(index),
                           {weights.at(index), unless_empty(biases[index])},
                           dense_reasons.at(index)});
  }
  for (size_t index = 0; index < use_sites.size(); ++index) {
    const model::Use use{static_cast<size_t>(use_sites[index]),
                         model::kind_named(use_kinds.at(index))};
    model.sites.at(use.site).is_looked_up |= use.kind->looks_up();
    model.uses.push_back(use);
  }
  for (const at::Tensor& mask : masks) model.masks.push_back(model::token_mask(mask));

  model::Outcome outcome = model::quantize(model, host.options(options));
  for (size_t index = biases.size(); index < weights.size(); ++index) {
    model::report_other_weight(outcome.report, model.sites, names.at(index), weights[index]);
  }
  std::vector<int64_t> quantized;
  Tensors entries;
  for (size_t index = 0; index < outcome.states.size(); ++index) {
    if (const auto& state = outcome.states[index]) {
      quantized.push_back(static_cast<int64_t>(index));
      append(entries, *state);
    }
  }
  return {quantized, entries, texts_of(outcome.report)};
}

/// Rewrites the TorchScript file `path`.
Names quantize_script(int64_t handle, const std::string& options, const std::string& path,
                      const std::string& batches) {
  const Host host(handle);
  torchscript::ModelFile file = torchscript::ModelFile::load(path, /*onto_cpu=*/false);
  const Report report =
      quantize(file.module, torchscript::load_batches(batches), host.options(options));
  format::OutputFile output("quip: the temporary file", path, {});
  output.stage({file.serialize()});
  output.commit();
  return texts_of(report);
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(quip, m) {
  m.def("_check_options(str options) -> ()", &check_options);
  m.def(
      "_quantize_layer(int host, str options, Tensor weight, Tensor? bias, Tensor inputs) -> "
      "Tensor[]",
      &quantize_layer);
  m.def(
      "_quantize_eager(int host, str options, str[] names, Tensor[] weights, Tensor[] biases, "
      "str[] dense_reasons, int[] use_sites, str[] use_kinds, Tensor[] masks) -> "
      "(int[], Tensor[], str[])",
      &quantize_eager);
  m.def("_quantize_script(int host, str options, str path, str batches) -> str[]",
        &quantize_script);
}

}  // namespace quip::python
