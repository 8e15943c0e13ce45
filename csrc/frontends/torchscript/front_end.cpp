// quip::quantize and quip::inspect for TorchScript.
#include <quip/quantize.h>
#include <torch/csrc/jit/runtime/graph_executor.h>

#include <set>

#include "format/state.h"
#include "frontends/torchscript/batch.h"
#include "frontends/torchscript/draft.h"
#include "frontends/torchscript/rewrite.h"
#include "frontends/torchscript/sites.h"
#include "model/pipeline.h"

namespace quip {
namespace torchscript {
namespace {

using torch::jit::Module;

/// The elements of a list that is known, or that is built from known values. Otherwise none.
std::vector<Known> elements_of(const Draft& draft, const Method& method, Value* list) {
  std::vector<Known> elements;
  if (const std::optional<Known> known = draft.resolve(method, list)) {
    for (const c10::IValue& element : known->value.toListRef()) elements.push_back({element});
  } else if (list->node()->kind() == c10::prim::ListConstruct) {
    for (Value* input : list->node()->inputs()) {
      std::optional<Known> element = draft.resolve(method, input);
      if (!element) return {};
      elements.push_back(*std::move(element));
    }
  }
  return elements;
}

/// A row for each state that the model stores and gives to quip::linear.
std::vector<LayerReport> quantized_rows(const Draft& draft) {
  const c10::Symbol linear = c10::Symbol::fromQualString("quip::linear");
  std::vector<LayerReport> rows;
  std::set<const void*> seen;
  for (const Method& method : draft.methods()) {
    for (Node* node : nodes_of(*method.graph)) {
      if (!method.is_entry || node->kind() != linear) continue;
      const std::vector<Known> entries = elements_of(draft, method, node->input(1));
      const std::vector<Known> fields = elements_of(draft, method, node->input(2));
      if (entries.empty() || fields.empty()) continue;
      LayerState state;
      for (const Known& entry : entries) state.tensors.push_back(entry.value.toTensor());
      for (const Known& field : fields) state.header.push_back(field.value.toInt());

      const Known& codes = entries[LayerState::kCodes];
      const std::string prefix = codes.attribute.substr(0, codes.attribute.rfind("_codes"));
      const std::string name = codes.owner != nullptr ? layer_name(draft, codes.owner, prefix)
                                                      : unnamed_layer(rows.size());
      model::naming_layer(name, [&] { format::check_state(state.tensors, state.header); });
      if (seen.insert(state.tensors[LayerState::kCodes].data_ptr()).second) {
        rows.push_back(model::quantized_row(name, state));
      }
    }
  }
  return rows;
}

Report quantize(Module& module, size_t batch_count,
                const std::function<at::Tensor(Module&, size_t)>& run_batch,
                std::vector<at::Tensor> masks, const Options& options) {
  TORCH_CHECK_VALUE(
      module.type()->getForwardHooks().empty() && module.type()->getForwardPreHooks().empty(),
      "quip: the model's own module must have no forward hooks, got some; wrap it in "
      "another module");
  const Draft draft(module);
  const std::vector<LayerReport> earlier = quantized_rows(draft);
  TORCH_CHECK_VALUE(earlier.empty(), "quip: the model must be dense, got one whose layer '",
                    earlier.front().name, "' is already quantized");

  model::Model model{
      .sites = find_sites(draft), .batch_count = batch_count, .masks = std::move(masks)};
  model.run = [&run_batch, probed = with_probes(module, model)](size_t batch) mutable {
    // The optimizer would profile and specialise a graph that runs only a few times.
    const torch::jit::GraphOptimizerEnabledGuard plain(false);
    return run_batch(probed, batch);
  };
  model::Outcome outcome = model::quantize(model, options);
  for (const auto& [name, tensor] : draft.tensors()) {
    model::report_other_weight(outcome.report, model.sites, name, tensor);
  }
  module = with_states(module, model.sites, outcome.states);
  return std::move(outcome.report);
}

}  // namespace
}  // namespace torchscript

Report detail::quantize(torch::jit::Module& model, size_t batch_count,
                        const std::function<at::Tensor(torch::jit::Module&, size_t)>& run_batch,
                        const Options& options) {
  return torchscript::quantize(model, batch_count, run_batch, {}, options);
}

Report quantize(torch::jit::Module& model, const std::vector<c10::IValue>& batches,
                const Options& options) {
  std::vector<torchscript::Batch> bound;
  std::vector<at::Tensor> masks;
  masks.reserve(batches.size());
  for (const c10::IValue& batch : batches) {
    masks.push_back(bound.emplace_back(batch, bound.size(), model).mask());
  }
  return torchscript::quantize(
      model, bound.size(),
      [&](torch::jit::Module& module, size_t i) {
        return detail::result_tensor(bound[i].run(module));
      },
      std::move(masks), options);
}

Report inspect(const torch::jit::Module& model) {
  const torchscript::Draft draft(model);
  Report report{.layers = torchscript::quantized_rows(draft), .notes = {}};
  for (const auto& [name, tensor] : draft.tensors()) {
    if (model::is_weight(tensor)) report.layers.push_back(model::dense_row(name, tensor, ""));
  }
  return report;
}

}  // namespace quip
