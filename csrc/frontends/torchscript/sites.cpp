#include "frontends/torchscript/sites.h"

#include <algorithm>

namespace quip::torchscript {
namespace {

bool same_view(const at::Tensor& a, const at::Tensor& b) {
  if (!a.defined() || !b.defined()) return a.defined() == b.defined();
  return a.data_ptr() == b.data_ptr() && a.sizes() == b.sizes() && a.strides() == b.strides();
}

/// A frozen model no longer says which of its matrices were parameters.
bool is_learned(const NodeUse& use, const Known& source) {
  const Object* owner = source.owner;
  const bool is_layer = use.node->kind() == c10::aten::linear || use.role == Role::kRecurrent;
  if (owner == nullptr || is_layer) return true;
  return owner->type()->is_parameter(owner->type()->getAttributeSlot(source.attribute));
}

void add_sites(const Draft& draft, const NodeUse& use, Role role, std::vector<model::Site>& sites) {
  for (const Matrix& matrix : use.matrices) {
    if (!site_of(use.role, matrix, sites)) {
      const Object* owner = matrix.source.owner;
      sites.push_back(
          {.name = owner != nullptr
                       ? layer_name(draft, owner, matrix.label)
                       : unnamed_layer(std::ranges::count(sites, role, &model::Site::role), role),
           .held = {matrix.weight, matrix.bias},
           .role = role,
           .is_learned = is_learned(use, matrix.source)});
    }
    const std::optional<size_t> site = site_of(use.role, matrix, sites);
    if (site && !use.obstacle.empty()) sites[*site].dense_reason = use.obstacle;
  }
}

/// Marks the sites whose weights `method` needs in their dense form.
void mark_other_reads(const Draft& draft, const Method& method, std::vector<model::Site>& sites) {
  std::set<std::pair<const Node*, size_t>> served;
  for (const NodeUse& use : uses_in(draft, method)) {
    const std::optional<size_t> site = site_of(use.role, use.matrices.front(), sites);
    if (!site) continue;
    served.emplace(use.node, use.weight_input);
    if (use.role == Role::kTable) sites[*site].is_looked_up = true;
    if (use.role != Role::kRecurrent) continue;
    const Node* list = use.node->input(use.weight_input)->node();
    for (size_t index = 0; index < list->inputs().size(); ++index) served.emplace(list, index);
  }

  for (Node* node : nodes_of(*method.graph)) {
    if (node->outputs().size() != 1) continue;
    const std::optional<Known> known = draft.resolve(method, node->output());
    if (!known || !known->value.isTensor()) continue;
    for (const torch::jit::Use& read : node->output()->uses()) {
      Node* reader = read.user;
      const bool passes_on =
          reader->outputs().size() == 1 && draft.resolve(method, reader->output());
      if (passes_on || served.contains({reader, read.offset})) continue;
      for (model::Site& site : sites) {
        if (model::overlap(site.held.weight, known->value.toTensor())) {
          site.dense_reason = model::read_elsewhere(reader->kind().toQualString());
          if (reader->owningBlock() != method.graph->block())
            site.dense_reason += " in a branch; tracing may leave that out";
        }
      }
    }
  }
}

}  // namespace

std::optional<size_t> site_of(std::optional<Role> role, const Matrix& matrix,
                              const std::vector<model::Site>& sites) {
  const auto serves = [&](const model::Site& site) {
    if (!role) return model::overlap(site.held.weight, matrix.weight);
    return same_view(site.held.weight, matrix.weight) &&
           (role == Role::kTable || same_view(site.held.bias, matrix.bias));
  };
  const auto found = std::ranges::find_if(sites, serves);
  return found == sites.end() ? std::nullopt : std::optional<size_t>(found - sites.begin());
}

std::string layer_name(const Draft& draft, const Object* owner, const std::string& attribute) {
  const std::string module = draft.path(owner, "");
  return attribute == "weight" && !module.empty() ? module : draft.path(owner, attribute);
}

std::string unnamed_layer(size_t number, Role role) {
  return model::facts_of(role).name + std::to_string(number);
}

std::vector<model::Site> find_sites(const Draft& draft) {
  std::vector<model::Site> sites;
  // Look-ups come last, so that a table which is also multiplied by is that layer's site.
  for (const bool look_ups : {false, true}) {
    for (const Method& method : draft.methods()) {
      if (!method.is_entry) continue;
      for (const NodeUse& use : uses_in(draft, method)) {
        if (use.role && (use.role == Role::kTable) == look_ups)
          add_sites(draft, use, *use.role, sites);
      }
    }
  }
  for (const Method& method : draft.methods()) {
    if (method.is_entry) mark_other_reads(draft, method, sites);
  }
  return sites;
}

}  // namespace quip::torchscript
