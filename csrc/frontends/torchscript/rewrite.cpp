#include "frontends/torchscript/rewrite.h"

#include <ATen/ATen.h>
#include <torch/csrc/jit/serialization/import.h>

#include <algorithm>
#include <span>
#include <sstream>

#include "base/modes.h"
#include "frontends/torchscript/attention.h"
#include "frontends/torchscript/sites.h"

namespace quip::torchscript {
namespace {

using torch::jit::Module;
using Arguments = std::vector<torch::jit::NamedValue>;
using Indices = std::vector<int64_t>;

Value* call(Graph& graph, const char* name, at::ArrayRef<torch::jit::NamedValue> arguments) {
  return graph.insert(c10::Symbol::fromQualString(name), arguments);
}

/// Calls `replace` at each use of a chosen site, with the site of each of its matrices. The result
/// takes the place of the node's outputs, or of the weight if the node asks only for metadata.
Rebuilt rewrite(Draft& draft, const std::vector<model::Site>& sites,
                const std::function<bool(size_t)>& is_chosen,
                const std::function<Value*(const Method&, const NodeUse&, const Indices&)>& replace,
                bool for_calibration) {
  for (Method& method : draft.methods()) {
    Graph& graph = *method.graph;
    std::vector<NodeUse> uses = uses_in(draft, method);
    // Last to first, because a layer's output may be the input that a later use has noted.
    for (auto use = uses.rbegin(); use != uses.rend(); ++use) {
      Indices own;
      for (const Matrix& matrix : use->matrices) {
        if (const auto site = site_of(use->role, matrix, sites))
          own.push_back(static_cast<int64_t>(*site));
      }
      const bool is_served = own.size() == use->matrices.size() && use->obstacle.empty();
      if (!is_served || std::ranges::none_of(own, is_chosen)) continue;
      Node* node = use->node;
      const torch::jit::WithInsertPoint here(node);
      Value* result = replace(method, *use, own);
      if (!use->role) {
        node->replaceInput(use->weight_input, result);
        continue;
      }
      if (use->addend != nullptr) result = call(graph, "aten::add", {result, use->addend});
      node->replaceAllUsesWith(
          use->role == Role::kRecurrent
              ? graph.insertNode(graph.createListUnpack(result, node->outputs().size()))
              : result->node());
      node->destroy();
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

Value* shaped_like(Graph& graph, Value* sample, const Matrix& matrix) {
  return call(graph, "aten::expand", {sample, graph.insertConstant(matrix.weight.sizes().vec())});
}

Value* list_of(Graph& graph, const std::vector<Value*>& tensors) {
  return graph.insertNode(graph.createList(c10::TensorType::get(), tensors))->output();
}

/// Calls quip::convolution or its probe, which differ in the arguments that name the `matrix`.
Value* call_convolution(Graph& graph, const char* name, const NodeUse& use, Arguments matrix) {
  Value* padding = use.node->input(4);
  if (const auto word = torch::jit::toIValue(padding); word && word->isString()) {
    padding = graph.insertConstant(word->toStringRef() == "same" ? Indices() : Indices{0});
  }
  Value* kernel_size = graph.insertConstant(use.matrices.front().weight.sizes().slice(2).vec());
  matrix.insert(matrix.begin(), use.input);
  matrix.insert(matrix.end(), {kernel_size, use.node->input(3), padding, use.node->input(5)});
  return call(graph, name, matrix);
}

/// The same for quip::recurrent.
Value* call_recurrent(Graph& graph, const char* name, const NodeUse& use, Arguments matrices) {
  const auto input = [&](size_t index) { return use.node->input(use.weight_input + index); };
  const bool is_packed = use.weight_input == 3;
  Value* hidden = use.node->input(use.weight_input - 1);
  matrices.insert(matrices.begin(),
                  {use.input, is_packed ? use.node->input(1) : graph.insertConstant(c10::IValue()),
                   use.node->kind() == c10::aten::gru ? list_of(graph, {hidden}) : hidden});
  matrices.insert(matrices.end(), {input(2), input(3), input(4), input(5),
                                   is_packed ? graph.insertConstant(false) : input(6)});
  return call(graph, name, matrices);
}

/// Stores each site's state in buffers of a module, and makes the graph read it from there.
class StateWriter {
 public:
  StateWriter(Draft& draft, const std::vector<model::Site>& sites, const model::States& states)
      : draft_(draft), sites_(sites), states_(states) {}

  /// Whether some weight was a constant of the graph, as in a frozen model.
  bool replaced_constants() const { return replaced_constants_; }

  Value* replace(const Method& method, const NodeUse& use, const Indices& sites) {
    Graph& graph = *method.graph;
    const Matrix& first = use.matrices.front();
    // As a buffer, the sample follows the model to another type or device.
    const auto sample = [&] {
      return attribute(method, first, sites.front(), "sample",
                       outside_inference(sample_of(first.weight)));
    };
    if (!use.role) return shaped_like(graph, sample(), first);

    replaced_constants_ |= first.source.owner == nullptr;
    const Arguments state = state_of(method, use, sites);
    if (use.role == Role::kRecurrent) return call_recurrent(graph, "quip::recurrent", use, state);
    if (use.role == Role::kConvolution)
      return call_convolution(graph, "quip::convolution", use, state);
    const Arguments arguments = {use.input, state[0], state[1]};
    if (use.role == Role::kLinear) return call(graph, "quip::linear", arguments);
    return call(graph, "aten::type_as", {call(graph, "quip::embedding", arguments), sample()});
  }

 private:
  /// torch's optimizer takes time that grows with the square of a graph's nodes, and ten buffers
  /// take eleven. Past this many layers, a frozen model has a list for each, which takes one.
  static constexpr size_t kMostFrozenWithBuffers = 32;

  /// The arguments `state` and `header`.
  Arguments state_of(const Method& method, const NodeUse& use, const Indices& sites) {
    Graph& graph = *method.graph;
    const Matrix& first = use.matrices.front();
    const std::optional<LayerState>& only = states_[sites.front()];
    if (first.source.owner == nullptr && sites_.size() > kMostFrozenWithBuffers &&
        use.role != Role::kRecurrent && only) {
      c10::List<at::Tensor> list;
      for (const at::Tensor& tensor : only->tensors) list.push_back(outside_inference(tensor));
      return {attribute(method, first, sites.front(), "state", list),
              graph.insertConstant(only->header)};
    }
    std::vector<Value*> entries;
    Indices header;
    for (size_t index = 0; index < sites.size(); ++index) {
      append(method, use.matrices[index], sites[index], entries, header);
    }
    return {list_of(graph, entries), graph.insertConstant(header)};
  }

  /// Only quip::recurrent is given a dense matrix, beside others that are quantized.
  void append(const Method& method, const Matrix& matrix, size_t site, std::vector<Value*>& entries,
              Indices& header) {
    const auto add = [&](const char* entry, const at::Tensor& tensor) {
      entries.push_back(attribute(method, matrix, site, entry, outside_inference(tensor)));
    };
    if (const std::optional<LayerState>& state = states_[site]) {
      for (size_t entry = 0; entry < LayerState::kEntryCount; ++entry) {
        add(LayerState::kNames.at(entry), state->tensors[entry]);
      }
      header.insert(header.end(), state->header.begin(), state->header.end());
    } else {
      add("weight", matrix.weight);
      add("bias", matrix.bias.defined() ? matrix.bias : at::empty({0}, matrix.weight.options()));
      header.push_back(0);
    }
  }

  Value* attribute(const Method& method, const Matrix& matrix, size_t site,
                   const std::string& entry, const c10::IValue& value) {
    Graph& graph = *method.graph;
    const bool is_constant = matrix.source.owner == nullptr;
    const Object* owner = is_constant ? method.owner : matrix.source.owner;
    const std::string name =
        prefix_of(owner, site, is_constant ? unnamed(site) : matrix.label) + "_" + entry;
    if (!draft_.has_attribute(owner, name)) draft_.add_attribute(owner, name, value);
    Node* read = graph.create(c10::prim::GetAttr,
                              {is_constant ? graph.inputs()[0] : matrix.source.owner_value});
    return graph.insertNode(read->s_(c10::attr::name, name))
        ->output()
        ->setType(value.isTensor() ? c10::TypePtr(c10::TensorType::get()) : value.type());
  }

  std::string unnamed(size_t site) const {
    const Role role = sites_[site].role;
    return unnamed_layer(
        std::ranges::count(std::span(sites_).first(site), role, &model::Site::role), role);
  }

  /// One weight may serve two sites, as a matrix and as its transpose.
  const std::string& prefix_of(const Object* owner, size_t site, std::string wanted) {
    const auto [found, is_new] = prefixes_.try_emplace({owner, site});
    if (!is_new) return found->second;
    const auto is_taken = [&](const char* entry) {
      return draft_.has_attribute(owner, wanted + "_" + entry);
    };
    while (is_taken("sample") || is_taken("state") ||
           std::ranges::any_of(LayerState::kNames, is_taken))
      wanted += '_';
    return found->second = wanted;
  }

  Draft& draft_;
  const std::vector<model::Site>& sites_;
  const model::States& states_;
  std::map<std::pair<const Object*, size_t>, std::string> prefixes_;
  bool replaced_constants_ = false;
};

/// A rebuilt module shares the original's compilation unit, whose graphs hold a frozen model's
/// dense weights. Saving and loading is the one way to another unit.
Module in_its_own_unit(const Module& module) {
  const c10::InferenceMode off(false);
  try {
    std::stringstream file;
    module.save(file);
    return torch::jit::load(file);
  } catch (const std::exception&) {
    // Such as a module with MKLDNN constants, which still runs.
    return module;
  }
}

/// Under autocast the probe is given the weight's type, and its result the input's.
Value* with_weights_type(Graph& graph, NodeUse use,
                         const std::function<Value*(const NodeUse&)>& probe) {
  Value* input = use.input;
  if (input == nullptr || !is_autocast(input)) return probe(use);
  use.input = call(graph, "aten::type_as",
                   {input, graph.insertConstant(sample_of(use.matrices.front().weight))});
  return call(graph, "aten::type_as", {probe(use), input});
}

}  // namespace

Module with_probes(const Module& module, const std::vector<model::Site>& sites) {
  const auto probe = [&](const Method& method, const NodeUse& use, const Indices& own) {
    Graph& graph = *method.graph;
    const Matrix& first = use.matrices.front();
    if (!use.role) return shaped_like(graph, graph.insertConstant(sample_of(first.weight)), first);
    if (use.role == Role::kRecurrent)
      return call_recurrent(graph, "quip::_probe_recurrent", use, {graph.insertConstant(own)});
    Value* site = graph.insertConstant(own.front());
    if (use.role == Role::kConvolution)
      return call_convolution(graph, "quip::_probe_convolution", use, {site});
    const std::string kind = use.role == Role::kLinear ? "linear" : "embedding";
    return call(graph, "quip::_probe", {use.input, site, graph.insertConstant(kind)});
  };
  const auto replace = [&](const Method& method, const NodeUse& use, const Indices& own) {
    return with_weights_type(*method.graph, use,
                             [&](const NodeUse& cast) { return probe(method, cast, own); });
  };
  Draft draft = with_plain_attention(module);
  return rewrite(
             draft, sites, [&](size_t site) { return !sites[site].stays_dense(); }, replace,
             /*for_calibration=*/true)
      .module;
}

Rebuilt with_states(const Module& module, const std::vector<model::Site>& sites,
                    const model::States& states) {
  Draft draft = with_plain_attention(module);
  StateWriter writer(draft, sites, states);
  Rebuilt result = rewrite(
      draft, sites, [&](size_t site) { return states[site].has_value(); },
      std::bind_front(&StateWriter::replace, &writer), /*for_calibration=*/false);
  if (writer.replaced_constants()) result.module = in_its_own_unit(result.module);
  return result;
}

}  // namespace quip::torchscript
