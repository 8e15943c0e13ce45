// The private operators through which Python quantizes. A state crosses as its ten tensors and then
// its header. A report crosses as its JSON and its printed table.
#include <ATen/ATen.h>
#include <quip/ops.h>
#include <quip/quantize.h>
#include <torch/library.h>

#include <tuple>

#include "base/modes.h"
#include "format/named_state.h"
#include "format/output_file.h"
#include "frontends/python/host.h"
#include "frontends/torchscript/files.h"
#include "frontends/torchscript/front_end.h"
#include "frontends/torchscript/saved_batches.h"
#include "model/job/large_tensors.h"
#include "model/pipeline.h"
#include "options/json.h"
#include "options/recipe.h"

namespace quip::python {
namespace {

using Names = std::vector<std::string>;
using Tensors = std::vector<at::Tensor>;

void append(Tensors& entries, const LayerState& state) {
  for (const at::Tensor& tensor : state.tensors) entries.push_back(outside_inference(tensor));
  entries.push_back(outside_inference(format::header_tensor(state)));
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
  append(entries, quantize_linear(weight, bias, inputs, host.options(options)));
  return entries;
}

/// `names` and `weights` list the sites first, and then the model's other tensors. `looked_up`
/// lists the sites of embeddings. `masks` holds runs of one for each batch: the first run is the
/// model's, and `mask_runs` names each site's. No dense value takes more than `most_value_bytes`
/// once it is saved. Returns the sites that were quantized, their states, and the report, which
/// gains `notes`. With a `preview_stretch`, nothing is
/// quantized, and the report is that of model::preview.
std::tuple<std::vector<int64_t>, Tensors, Names> quantize_eager(
    int64_t handle, const std::string& options, const Names& names, at::TensorList weights,
    at::TensorList biases, const Names& dense_reasons, const Names& roles,
    at::IntArrayRef looked_up, int64_t batch_count, at::TensorList masks, at::IntArrayRef mask_runs,
    int64_t most_value_bytes, const Names& notes, int64_t block_count, bool blocks_travel,
    at::IntArrayRef batch_checksums, int64_t preview_stretch) {
  const Host host(handle);
  model::Model model{.batch_count = static_cast<size_t>(batch_count),
                     .run = [&](size_t batch) { return host.run(batch); },
                     .hides_reads = true};
  for (size_t index = 0; index < biases.size(); ++index) {
    model.sites.push_back({names.at(index),
                           {weights.at(index), unless_empty(biases[index])},
                           dense_reasons.at(index),
                           model::role_named(roles.at(index))});
    int64_t& bytes = model.sites.back().value_bytes;
    bytes = std::min(bytes, most_value_bytes);
  }
  model.blocks.count = block_count;
  model.batch_checksums = batch_checksums.vec();
  if (blocks_travel) {
    model.blocks.bring = [&](size_t block, bool away) { host.bring(block, away); };
    for (size_t index = 0; index < model.sites.size(); ++index) {
      model.sites[index].load = [&host, index, bias = model.sites[index].held.bias] {
        return model::DenseMatrix{host.weight(index), bias};
      };
    }
  }
  for (const int64_t site : looked_up) model.sites.at(site).is_looked_up = true;
  const auto run_of = [&](int64_t run) {
    std::vector<model::Masks> found;
    for (const at::Tensor& mask : masks.slice(run * batch_count, batch_count)) {
      found.emplace_back(unless_empty(mask));
    }
    return found;
  };
  model.masks = run_of(0);
  for (size_t site = 0; site < mask_runs.size(); ++site) {
    if (mask_runs[site] != 0) model.sites.at(site).masks = run_of(mask_runs[site]);
  }

  model::Outcome outcome =
      preview_stretch > 0
          ? model::Outcome{{}, model::preview(model, host.options(options), preview_stretch)}
          : model::quantize(model, host.options(options));
  outcome.report.notes.insert(outcome.report.notes.end(), notes.begin(), notes.end());
  model::NamedTensors others;
  for (size_t index = biases.size(); index < weights.size(); ++index) {
    others.emplace_back(names.at(index), weights[index]);
  }
  model::complete_report(outcome.report, model.sites, others, most_value_bytes);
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
                      const std::string& batches, const Names& methods) {
  const Host host(handle);
  torchscript::ModelFile file = torchscript::ModelFile::load(path, /*onto_cpu=*/false);
  std::vector<torchscript::MethodCall> calls;
  for (const c10::IValue& batch : torchscript::load_batches(batches)) {
    calls.push_back({methods.at(calls.size()), batch});
  }
  const Report report = torchscript::quantize_calls(file.module, calls, host.options(options));
  format::OutputFile output("quip: the temporary file", path, {});
  output.stage({file.serialize()});
  output.commit();
  return texts_of(report);
}

/// Until it is called with an empty `folder`.
void allocate_on_disk(const std::string& folder) {
  static std::optional<model::MemoryOnDisk> on_disk;
  on_disk.reset();
  if (!folder.empty()) on_disk.emplace(folder);
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(quip, m) {
  m.def("_allocate_on_disk(str folder) -> ()", &allocate_on_disk);
  m.def("_check_options(str options) -> ()", &check_options);
  m.def(
      "_quantize_layer(int host, str options, Tensor weight, Tensor? bias, Tensor inputs) -> "
      "Tensor[]",
      &quantize_layer);
  m.def(
      "_quantize_eager(int host, str options, str[] names, Tensor[] weights, Tensor[] biases, "
      "str[] dense_reasons, str[] roles, int[] looked_up, int batch_count, Tensor[] masks, "
      "int[] mask_runs, int most_value_bytes, str[] notes, int block_count, bool blocks_travel, "
      "int[] batch_checksums, int preview_stretch) -> (int[], Tensor[], str[])",
      &quantize_eager);
  m.def("_quantize_script(int host, str options, str path, str batches, str[] methods) -> str[]",
        &quantize_script);
}

}  // namespace quip::python
