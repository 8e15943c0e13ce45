#include "frontends/torchscript/inspect.h"

#include <quip/quantize.h>

#include <set>

#include "format/stack.h"
#include "frontends/torchscript/sites.h"
#include "model/sites/report_rows.h"
#include "ops/recurrent.h"

namespace quip {
namespace torchscript {
namespace {

/// The states that a node takes, each with where its codes come from.
std::vector<std::pair<LayerState, Known>> states_at(const Draft& draft, const Method& method,
                                                    Node& node, Role role) {
  const size_t input = model::facts_of(role).state_argument;
  const std::vector<Known> entries = draft.resolve_list(method, node.input(input));
  const std::vector<Known> fields = draft.resolve_list(method, node.input(input + 1));
  if (entries.empty() || fields.empty()) return {};
  LayerState all;
  for (const Known& entry : entries) all.tensors.push_back(entry.value.toTensor());
  for (const Known& field : fields) all.header.push_back(field.value.toInt());
  if (role != Role::kRecurrent) return {{all, entries.front()}};

  std::vector<std::pair<LayerState, Known>> states;
  size_t first = 0;
  for (const LayerState& state : ops::split_matrices(all.tensors, all.header)) {
    if (!state.header.empty()) states.emplace_back(state, entries[first]);
    first += state.tensors.size();
  }
  return states;
}

/// A layer's name within its module, from that of the attribute that holds its codes.
std::string label_of(const std::string& attribute) {
  // An eager layer that was scripted is a module of its own, and so is an embedding that borrows.
  if (attribute == "codes" || attribute == "head_codes") return "weight";
  return attribute.substr(0, attribute.rfind('_'));
}

}  // namespace

std::vector<LayerReport> quantized_rows(const Draft& draft) {
  std::vector<LayerReport> rows;
  std::set<const void*> seen;
  const auto add_rows = [&](const Method& method, Node& node, Role role, size_t first_row) {
    for (const auto& found : states_at(draft, method, node, role)) {
      const LayerState& state = found.first;
      const Known& codes = found.second;
      const std::string prefix = label_of(codes.attribute);
      const std::string name = codes.owner != nullptr
                                   ? layer_name(draft, codes.owner, prefix)
                                   : unnamed_layer(rows.size() - first_row, role);
      model::naming_layer(name, [&] { format::check_stored(state.tensors, state.header); });
      if (seen.insert(state.tensors[LayerState::kCodes].data_ptr()).second) {
        rows.push_back(model::quantized_row(name, state));
      }
    }
  };
  // Linear layers come first, so that a tied table has the name of its head.
  for (const model::RoleFacts& facts : model::kRoles) {
    const size_t first_row = rows.size();
    for (const Method& method : draft.methods()) {
      for (Node* node : nodes_of(*method.graph)) {
        if (method.is_entry && node->kind() == c10::Symbol::fromQualString(facts.runs_as)) {
          add_rows(method, *node, facts.role, first_row);
        }
      }
    }
  }
  return rows;
}

}  // namespace torchscript

Report inspect(const torch::jit::Module& model) {
  const torchscript::Draft draft(model);
  if (draft.methods().empty()) {
    // What torch::save writes for a C++ module.
    format::Tensors tensors;
    for (const auto& attribute : model.named_attributes()) {
      if (attribute.value.isTensor()) tensors[attribute.name] = attribute.value.toTensor();
    }
    return {.layers = model::stored_rows(tensors), .notes = {}};
  }
  Report report{.layers = torchscript::quantized_rows(draft), .notes = {}};
  const auto is_in_stack = [rows = report.layers](const std::string& name) {
    return std::ranges::any_of(rows, [&](const LayerReport& row) {
      return row.experts > 0 && name.starts_with(row.name + ".");
    });
  };
  for (const auto& [name, tensor] : draft.tensors()) {
    // Some entries of a layer's state hold one or two rows, and most of a stack's have rows.
    const bool is_entry = name.ends_with("row_scale") || name.ends_with("in_scale") ||
                          name.ends_with("centre") || name.ends_with("out_bias");
    if (model::is_weight(tensor) && !(is_entry && tensor.size(0) <= 2) && !is_in_stack(name)) {
      report.layers.push_back(model::dense_row(name, tensor, ""));
    }
  }
  return report;
}

}  // namespace quip
