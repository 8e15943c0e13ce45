#include "frontends/torchscript/draft.h"

#include <torch/csrc/jit/passes/autocast.h>
#include <torch/csrc/jit/passes/constant_propagation.h>
#include <torch/csrc/jit/passes/dead_code_elimination.h>
#include <torch/csrc/jit/passes/inliner.h>

#include <algorithm>

#include "base/modes.h"
#include "frontends/torchscript/forks.h"

namespace quip::torchscript {
namespace {

namespace prim = c10::prim;
namespace aten = c10::aten;
using torch::jit::Module;

void append_nodes(const torch::jit::Block& block, std::vector<Node*>& nodes) {
  for (Node* node : const_cast<torch::jit::Block&>(block).nodes()) {
    nodes.push_back(node);
    for (const torch::jit::Block* inner : node->blocks()) append_nodes(*inner, nodes);
    if (node->kind() == prim::fork) append_nodes(*node->g(c10::attr::Subgraph)->block(), nodes);
  }
}

bool has_node(const Graph& graph, c10::Symbol kind) {
  return std::ranges::any_of(nodes_of(graph),
                             [&](const Node* node) { return node->kind() == kind; });
}

Method draft_of(const torch::jit::Method& method, const Object* owner, bool is_entry) {
  // Inlining would write the caller's autocast into the graph.
  const NoAutocast no_autocast;
  std::shared_ptr<Graph> graph = method.graph()->copy();
  torch::jit::Inline(*graph);
  const bool forks = inline_forks(*graph);
  // Removes branches on options, such as an embedding's max_norm, that would read the weight.
  torch::jit::ConstantPropagationImmutableTypes(graph);
  if (has_node(*graph, prim::Enter)) torch::jit::Autocast(graph);
  torch::jit::EliminateDeadCode(graph);
  return {owner, method.function().getSchema(), graph, is_entry, method.graph()->copy(), forks};
}

/// The argument behind an input of a fork's graph, or null for any other parameter.
Value* given_to_fork(const Graph& graph, const Value* input) {
  if (input->owningGraph() == &graph) return nullptr;
  for (Node* node : nodes_of(graph)) {
    if (node->kind() == prim::fork && node->g(c10::attr::Subgraph)->param_node() == input->node()) {
      return node->input(input->offset());
    }
  }
  return nullptr;
}

bool pickles_itself(const Module& module) { return module.find_method("__getstate__").has_value(); }

bool is_transpose(Node& node) {
  if (node.kind() == aten::t || node.kind() == aten::numpy_T) return true;
  if (node.kind() != aten::transpose) return false;
  const auto first = torch::jit::toIValue(node.input(1));
  const auto second = torch::jit::toIValue(node.input(2));
  return first && second && first->isInt() && second->isInt() &&
         (first->toInt() + second->toInt()) % 2 != 0;
}

/// What the node aten::narrow makes of `source`, if it takes a fixed range of rows.
std::optional<Known> rows_of(std::optional<Known> source, Node& node) {
  const auto number = [&](size_t input) {
    const auto constant = torch::jit::toIValue(node.input(input));
    return constant && constant->isInt() ? constant->toInt() : -1;
  };
  if (!source || !source->value.isTensor() || number(1) != 0) return std::nullopt;
  const at::Tensor whole = source->value.toTensor().detach();
  const bool fits = whole.dim() > 0 && whole.layout() == at::kStrided && number(2) >= 0 &&
                    number(3) >= 0 && number(3) <= whole.size(0) - number(2);
  if (!fits) return std::nullopt;
  source->value = whole.narrow(0, number(2), number(3));
  return source;
}

}  // namespace

std::vector<Node*> nodes_of(const Graph& graph) {
  std::vector<Node*> nodes;
  append_nodes(*graph.block(), nodes);
  return nodes;
}

bool is_autocast(const Value* value) {
  static const auto cast = c10::Symbol::aten("_autocast_to_reduced_precision");
  return value->node()->kind() == cast;
}

Draft::Draft(const Module& module) : root_(module) {
  TORCH_CHECK_VALUE(!pickles_itself(module),
                    "quip: the model must not define __getstate__, which would not save the "
                    "quantized layers, got one that does");
  add_part(module, "");

  // A call through an interface cannot be inlined, and may go to any submodule.
  const bool calls_out = std::ranges::any_of(methods_, [](const Method& method) {
    return method.is_entry && std::ranges::any_of(nodes_of(*method.graph), [](Node* node) {
             return node->kind() == prim::CallMethod &&
                    node->input(0)->type()->kind() == c10::TypeKind::InterfaceType;
           });
  });
  for (Method& method : methods_) {
    method.is_entry = method.is_entry || calls_out;
    for (Node* node : nodes_of(*method.graph)) {
      if (node->kind() != prim::SetAttr) continue;
      if (const auto owner = resolve(method, node->input(0))) {
        assigned_.emplace(owner->value.toObject().get(), node->s(c10::attr::name));
      }
    }
  }
}

void Draft::add_part(const Module& module, const std::string& path) {
  const Object* object = module._ivalue().get();
  if (pickles_itself(module) || !parts_.emplace(object, Part{path, {}}).second) return;
  for (const torch::jit::Method& method : module.get_methods()) {
    methods_.push_back(draft_of(method, object, /*is_entry=*/path.empty()));
  }
  for (const auto& child : module.named_children()) {
    add_part(child.value, this->path(object, child.name));
  }
}

std::string Draft::path(const Object* owner, const std::string& attribute) const {
  const std::string& parent = parts_.at(owner).path;
  return parent + (parent.empty() || attribute.empty() ? "" : ".") + attribute;
}

std::optional<Known> Draft::resolve(const Method& method, Value* value) const {
  if (value == method.graph->inputs()[0]) {
    return Known{c10::intrusive_ptr<Object>::reclaim_copy(const_cast<Object*>(method.owner))};
  }
  Node& node = *value->node();
  if (node.kind() == prim::Constant) {
    const auto constant = torch::jit::toIValue(value);
    return constant ? std::optional(Known{*constant}) : std::nullopt;
  }
  if (node.kind() == prim::Param) {
    Value* argument = given_to_fork(*method.graph, value);
    return argument != nullptr ? resolve(method, argument) : std::nullopt;
  }
  if (is_autocast(value)) return resolve(method, node.input(0));
  if (node.kind() == aten::narrow) return rows_of(resolve(method, node.input(0)), node);
  const bool transposes = is_transpose(node);
  if (!transposes && node.kind() != prim::GetAttr && node.kind() != prim::unchecked_cast) {
    return std::nullopt;
  }
  std::optional<Known> source = resolve(method, node.input(0));
  if (!source || node.kind() == prim::unchecked_cast) return source;

  if (transposes) {
    const bool is_matrix = source->value.isTensor() && source->value.toTensor().dim() == 2 &&
                           source->value.toTensor().layout() == at::kStrided;
    if (!is_matrix) return std::nullopt;
    source->value = source->value.toTensor().detach().t();
    return source;
  }
  if (!source->value.isModule()) return std::nullopt;
  const Object* owner = source->value.toObject().get();
  const std::string& name = node.s(c10::attr::name);
  if (!owner->type()->hasAttribute(name)) return std::nullopt;
  c10::IValue attribute = owner->getAttr(name);
  const bool fixed = parts_.contains(owner) && !assigned_.contains({owner, name});
  if (!fixed && !attribute.isModule()) return std::nullopt;
  return Known{std::move(attribute), owner, node.input(0), name};
}

std::vector<Known> Draft::resolve_list(const Method& method, Value* list) const {
  std::vector<Known> elements;
  if (const std::optional<Known> known = resolve(method, list)) {
    for (const c10::IValue& element : known->value.toListRef()) {
      elements.emplace_back(*known).value = element;
    }
  } else if (list->node()->kind() == prim::ListConstruct) {
    for (Value* input : list->node()->inputs()) {
      std::optional<Known> element = resolve(method, input);
      if (!element) return {};
      elements.push_back(*std::move(element));
    }
  }
  return elements;
}

std::vector<std::pair<std::string, at::Tensor>> Draft::tensors() const {
  std::vector<std::pair<std::string, at::Tensor>> tensors;
  std::set<const c10::TensorImpl*> seen;
  const auto add = [&](const std::string& name, const c10::IValue& value) {
    if (value.isTensor() && seen.insert(value.toTensor().unsafeGetTensorImpl()).second) {
      tensors.emplace_back(name, value.toTensor());
    }
  };
  for (const auto& attribute : root_.named_attributes()) add(attribute.name, attribute.value);
  const size_t attributes = tensors.size();
  for (const Method& method : methods_) {
    for (Node* node : nodes_of(*method.graph)) {
      if (!method.is_entry || node->kind() != prim::Constant) continue;
      if (const auto constant = torch::jit::toIValue(node->output())) {
        add("constant" + std::to_string(tensors.size() - attributes), *constant);
      }
    }
  }
  return tensors;
}

bool Draft::has_attribute(const Object* owner, const std::string& name) const {
  return owner->type()->hasAttribute(name) ||
         std::ranges::any_of(parts_.at(owner).added,
                             [&](const auto& added) { return added.first == name; });
}

void Draft::add_attribute(const Object* owner, const std::string& name, c10::IValue value) {
  parts_.at(owner).added.emplace_back(name, std::move(value));
}

}  // namespace quip::torchscript
