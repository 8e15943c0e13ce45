#include "frontends/torchscript/rewrite.h"

#include <ATen/ATen.h>

#include <algorithm>

#include "frontends/torchscript/draft.h"
#include "frontends/torchscript/sites.h"

namespace quip::torchscript {
namespace {

using torch::jit::Module;

Value* call(Graph& graph, const char* name, at::ArrayRef<torch::jit::NamedValue> arguments) {
  return graph.insert(c10::Symbol::fromQualString(name), arguments);
}

/// Calls `replace` at each use of a chosen site. Its result takes the place of the node's output,
/// or of the weight if the node asks only for metadata.
Module rewrite(Draft& draft, const std::vector<model::Site>& sites,
               const std::function<bool(size_t)>& is_chosen,
               const std::function<Value*(const Method&, const NodeUse&, size_t)>& replace,
               bool for_calibration) {
  for (Method& method : draft.methods()) {
    std::vector<NodeUse> uses = uses_in(draft, method);
    // Last to first, because a layer's output may be the input that a later use has noted.
    for (auto use = uses.rbegin(); use != uses.rend(); ++use) {
      const std::optional<size_t> site = site_of(*use, sites);
      if (!site || !is_chosen(*site)) continue;
      const torch::jit::WithInsertPoint here(use->node);
      Value* result = replace(method, *use, *site);
      if (!use->kind) {
        use->node->replaceInput(use->weight_input, result);
        continue;
      }
      if (use->addend != nullptr) result = call(*method.graph, "aten::add", {result, use->addend});
      use->node->output()->replaceAllUsesWith(result);
      use->node->destroy();
    }
  }
  const auto is_spent = [&](const at::Tensor& tensor) {
    for (size_t index = 0; index < sites.size(); ++index) {
      if (is_chosen(index) && sites[index].holds(tensor)) return true;
    }
    return false;
  };
  return std::move(draft).build(is_spent, for_calibration);
}

/// A scalar of the weight's type, on its device.
at::Tensor sample_of(const at::Tensor& weight) { return at::zeros({}, weight.options()); }

Value* shaped_like(Graph& graph, Value* sample, const NodeUse& use) {
  return call(graph, "aten::expand", {sample, graph.insertConstant(use.weight.sizes().vec())});
}

/// Stores each site's state in buffers of a module, and makes the graph read it from there.
class StateWriter {
 public:
  StateWriter(Draft& draft, const model::States& states) : draft_(draft), states_(states) {}

  Value* replace(const Method& method, const NodeUse& use, size_t site) {
    Graph& graph = *method.graph;
    const bool is_constant = use.source.owner == nullptr;
    const Object* owner = is_constant ? method.owner : use.source.owner;
    const std::string& prefix =
        prefix_of(owner, site, is_constant ? unnamed_layer(site) : use.source.attribute);
    const auto buffer = [&](const std::string& entry, const at::Tensor& tensor) {
      const std::string name = prefix + "_" + entry;
      if (!draft_.has_attribute(owner, name)) draft_.add_buffer(owner, name, tensor);
      Node* read = graph.create(c10::prim::GetAttr,
                                {is_constant ? graph.inputs()[0] : use.source.owner_value});
      return graph.insertNode(read->s_(c10::attr::name, name))
          ->output()
          ->setType(c10::TensorType::get());
    };
    // As a buffer, the sample follows the model to another type or device.
    const auto sample = [&] { return buffer("sample", sample_of(use.weight)); };
    if (!use.kind) return shaped_like(graph, sample(), use);

    const LayerState& state = states_[site].value();  // NOLINT(bugprone-unchecked-optional-access)
    std::vector<Value*> entries;
    entries.reserve(LayerState::kEntryCount);
    for (size_t entry = 0; entry < LayerState::kEntryCount; ++entry) {
      entries.push_back(buffer(LayerState::kNames.at(entry), state.tensors[entry]));
    }
    Value* tensors = graph.insertNode(graph.createList(c10::TensorType::get(), entries))->output();
    Value* header = graph.insertConstant(state.header);
    if (!use.kind->looks_up()) return call(graph, "quip::linear", {use.input, tensors, header});
    Value* rows = call(graph, "quip::embedding", {use.input, tensors, header});
    return call(graph, "aten::type_as", {rows, sample()});
  }

 private:
  /// One weight may serve two sites, as a matrix and as its transpose.
  const std::string& prefix_of(const Object* owner, size_t site, std::string wanted) {
    const auto [found, is_new] = prefixes_.try_emplace({owner, site});
    if (!is_new) return found->second;
    const auto is_taken = [&](const char* entry) {
      return draft_.has_attribute(owner, wanted + "_" + entry);
    };
    while (is_taken("sample") || std::ranges::any_of(LayerState::kNames, is_taken)) wanted += '_';
    return found->second = wanted;
  }

  Draft& draft_;
  const model::States& states_;
  std::map<std::pair<const Object*, size_t>, std::string> prefixes_;
};

}  // namespace

Module with_probes(const Module& module, model::Model& model) {
  const auto probe = [&](const Method& method, const NodeUse& use, size_t site) {
    Graph& graph = *method.graph;
    if (!use.kind) {
      return shaped_like(graph, graph.insertConstant(sample_of(use.weight)), use);
    }
    const auto index = static_cast<int64_t>(model.uses.size());
    model.uses.push_back({site, use.kind});
    return call(graph, "quip::_probe", {use.input, graph.insertConstant(index)});
  };
  Draft draft(module);
  return rewrite(
      draft, model.sites, [&](size_t site) { return !model.sites[site].stays_dense(); }, probe,
      /*for_calibration=*/true);
}

Module with_states(const Module& module, const std::vector<model::Site>& sites,
                   const model::States& states) {
  Draft draft(module);
  StateWriter writer(draft, states);
  return rewrite(
      draft, sites, [&](size_t site) { return states[site].has_value(); },
      std::bind_front(&StateWriter::replace, &writer), /*for_calibration=*/false);
}

}  // namespace quip::torchscript
