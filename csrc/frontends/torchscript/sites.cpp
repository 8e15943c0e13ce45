#include "frontends/torchscript/sites.h"

#include <algorithm>
#include <array>
#include <string_view>

namespace quip::torchscript {
namespace {

namespace aten = c10::aten;

bool same_view(const at::Tensor& a, const at::Tensor& b) {
  if (!a.defined() || !b.defined()) return a.defined() == b.defined();
  return a.data_ptr() == b.data_ptr() && a.sizes() == b.sizes() && a.strides() == b.strides();
}

bool is_one(Value* value) {
  const auto constant = torch::jit::toIValue(value);
  return constant && constant->isScalar() && constant->toScalar().toDouble() == 1;
}

bool asks_for_metadata(const Node& node) {
  constexpr std::array<std::string_view, 8> kQuestions = {
      "aten::size",  "aten::dim",    "aten::numel",  "aten::is_floating_point",
      "prim::dtype", "prim::device", "prim::layout", "prim::is_cuda"};
  return std::ranges::find(kQuestions, node.kind().toQualString()) != kQuestions.end();
}

class Matcher {
 public:
  Matcher(const Draft& draft, const Method& method) : draft_(draft), method_(method) {}

  std::optional<NodeUse> match(Node& node) const {
    const c10::Symbol kind = node.kind();
    // The overloads with more inputs write to an `out` argument or change the type.
    const size_t inputs = node.inputs().size();
    if (kind == aten::linear && inputs == 3) return linear(node, 0, 1, node.input(2), false);
    if ((kind == aten::matmul || kind == aten::mm) && inputs == 2) {
      return linear(node, 0, 1, nullptr, true);
    }
    if (kind == aten::addmm && inputs == 5 && is_one(node.input(3)) && is_one(node.input(4))) {
      return linear(node, 1, 2, node.input(0), true);
    }
    if (kind == aten::embedding) {
      std::optional<NodeUse> use = with_matrix(model::kind_named("embedding"), node, 0);
      if (use) use->input = node.input(1);
      return use;
    }
    if (kind == aten::type_as) return with_matrix(nullptr, node, 1);
    return asks_for_metadata(node) ? with_matrix(nullptr, node, 0) : std::nullopt;
  }

 private:
  std::optional<NodeUse> with_matrix(std::shared_ptr<const model::Kind> kind, Node& node,
                                     size_t index) const {
    const std::optional<Known> known = draft_.resolve(method_, node.input(index));
    if (!known || !known->value.isTensor()) return std::nullopt;
    const at::Tensor& weight = known->value.toTensor();
    if (!weight.defined() || weight.dim() != 2 || weight.layout() != at::kStrided)
      return std::nullopt;
    return NodeUse{std::move(kind), &node, index, *known, weight.detach()};
  }

  std::optional<NodeUse> linear(Node& node, size_t input, size_t weight, Value* bias,
                                bool transposed) const {
    std::optional<NodeUse> use = with_matrix(model::kind_named("linear"), node, weight);
    if (!use) return use;
    if (transposed) use->weight = use->weight.t();
    use->input = node.input(input);
    if (bias == nullptr) return use;

    const std::optional<Known> known = draft_.resolve(method_, bias);
    if (known && known->value.isNone()) return use;
    if (known && known->value.isTensor() &&
        known->value.toTensor().sizes().equals({use->weight.size(0)})) {
      use->bias = known->value.toTensor().detach();
    } else if (bias->type()->kind() == c10::TypeKind::TensorType) {
      use->addend = bias;
    } else {
      return std::nullopt;
    }
    return use;
  }

  const Draft& draft_;
  const Method& method_;
};

/// A frozen model no longer says which of its matrices were parameters.
bool is_learned(const NodeUse& use) {
  const Object* owner = use.source.owner;
  if (owner == nullptr || use.node->kind() == aten::linear) return true;
  return owner->type()->is_parameter(owner->type()->getAttributeSlot(use.source.attribute));
}

/// Marks the sites whose weights `method` needs in their dense form.
void mark_other_reads(const Draft& draft, const Method& method, std::vector<model::Site>& sites) {
  std::set<std::pair<const Node*, size_t>> served;
  for (const NodeUse& use : uses_in(draft, method)) {
    const std::optional<size_t> site = site_of(use, sites);
    if (!site) continue;
    served.emplace(use.node, use.weight_input);
    if (use.kind && use.kind->looks_up()) sites[*site].is_looked_up = true;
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
          // Such as the fused path of torch's own transformer layers.
          if (reader->owningBlock() != method.graph->block())
            site.dense_reason += " in a branch; tracing may leave that out";
        }
      }
    }
  }
}

}  // namespace

std::vector<NodeUse> uses_in(const Draft& draft, const Method& method) {
  const Matcher matcher(draft, method);
  std::vector<NodeUse> uses;
  for (Node* node : nodes_of(*method.graph)) {
    if (std::optional<NodeUse> use = matcher.match(*node)) uses.push_back(*std::move(use));
  }
  return uses;
}

std::optional<size_t> site_of(const NodeUse& use, const std::vector<model::Site>& sites) {
  const auto serves = [&](const model::Site& site) {
    if (!use.kind) return model::overlap(site.held.weight, use.weight);
    return same_view(site.held.weight, use.weight) &&
           (use.kind->looks_up() || same_view(site.held.bias, use.bias));
  };
  const auto found = std::ranges::find_if(sites, serves);
  return found == sites.end() ? std::nullopt : std::optional<size_t>(found - sites.begin());
}

std::string layer_name(const Draft& draft, const Object* owner, const std::string& attribute) {
  const std::string module = draft.path(owner, "");
  return attribute == "weight" && !module.empty() ? module : draft.path(owner, attribute);
}

std::string unnamed_layer(size_t site) { return "linear" + std::to_string(site); }

std::vector<model::Site> find_sites(const Draft& draft) {
  std::vector<model::Site> sites;
  for (const Method& method : draft.methods()) {
    if (!method.is_entry) continue;
    for (const NodeUse& use : uses_in(draft, method)) {
      if (!use.kind || use.kind->looks_up() || site_of(use, sites)) continue;
      const Known& source = use.source;
      sites.push_back({source.owner != nullptr ? layer_name(draft, source.owner, source.attribute)
                                               : unnamed_layer(sites.size()),
                       {use.weight, use.bias}});
      sites.back().is_learned = is_learned(use);
    }
  }
  for (const Method& method : draft.methods()) {
    if (method.is_entry) mark_other_reads(draft, method, sites);
  }
  return sites;
}

}  // namespace quip::torchscript
