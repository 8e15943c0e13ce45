// Draft::build: from edited graphs to a module.
#include <torch/csrc/jit/passes/dead_code_elimination.h>

#include <algorithm>

#include "frontends/torchscript/draft.h"
#include "frontends/torchscript/forks.h"

namespace quip::torchscript {

using torch::jit::Module;

class Draft::Builder {
 public:
  Builder(const Draft& draft, const std::function<bool(const at::Tensor&)>& is_spent,
          bool for_calibration)
      : draft_(draft),
        is_spent_(is_spent),
        for_calibration_(for_calibration),
        unit_(draft.root_._ivalue()->compilation_unit()) {}

  Rebuilt build() {
    for (const Method& method : draft_.methods_) {
      torch::jit::EliminateDeadCode(method.graph);
      if (method.is_entry) needed_.merge(draft_.attributes_read(method));
    }
    for (const Method& method : draft_.methods_) {
      if (touches_spent_tensor(method)) unfinished_.emplace(method.owner, method.schema.name());
    }
    Rebuilt result{copy_attributes(draft_.root_), {}};
    for (const Method& method : draft_.methods_) {
      const auto is_dropped = [&](const Attribute& read) { return dropped_.contains(read); };
      Method as_written = method;
      as_written.graph = method.written;
      // Inlined code makes a file larger, and much slower to load.
      if (!must_be_inlined(method) && can_keep_its_calls(as_written)) {
        add_method(as_written);
      } else if (std::ranges::none_of(draft_.attributes_read(method), is_dropped)) {
        if (for_calibration_) complete_forks(*method.graph);
        add_method(method);
        if (method.forks) result.notes.push_back(note_on_forks(method));
      }
    }
    return result;
  }

 private:
  bool must_be_inlined(const Method& method) const {
    const auto enters = [](const Node* node) { return node->kind() == c10::prim::Enter; };
    // A method that is called under autocast has no casts in its own graph.
    const bool autocasts = std::ranges::any_of(nodes_of(*method.written), enters) &&
                           std::ranges::any_of(values_of(*method.graph), is_autocast);
    return autocasts || (for_calibration_ && method.forks);
  }

  std::string note_on_forks(const Method& method) const {
    return c10::str(
        "The forks of '", draft_.path(method.owner, method.schema.name()),
        "' now run one after another, because that method had to be rewritten. A fork "
        "is kept if it only calls a submodule's method, and its own method handles no weight.");
  }

  /// The module itself, the nodes' outputs, and the inputs of forks.
  static std::vector<Value*> values_of(Graph& graph) {
    std::vector<Value*> values = {graph.inputs()[0]};
    for (Node* node : nodes_of(graph)) {
      values.insert(values.end(), node->outputs().begin(), node->outputs().end());
      if (node->kind() != c10::prim::fork) continue;
      for (Value* input : node->g(c10::attr::Subgraph)->inputs()) values.push_back(input);
    }
    return values;
  }

  /// A scripted LSTM holds its weights a second time, in a list.
  bool is_spent(const c10::IValue& value) const {
    if (!value.isList()) return value.isTensor() && is_spent_(value.toTensor());
    return std::ranges::any_of(value.toListRef(),
                               [&](const c10::IValue& element) { return is_spent(element); });
  }

  bool touches_spent_tensor(const Method& method) const {
    return std::ranges::any_of(nodes_of(*method.graph), [&](Node* node) {
      const auto known =
          node->outputs().size() == 1 ? draft_.resolve(method, node->output()) : std::nullopt;
      if (!known || !is_spent(known->value)) return false;
      // A bias that is kept may still be read, as by the checks in torch's attention.
      const bool is_bias = known->value.isTensor() && !is_matrix(known->value);
      return !is_bias || !needed_.contains({known->owner, known->attribute});
    });
  }

  /// Whether the method can stay as written, because all edits lie in methods that it calls.
  bool can_keep_its_calls(const Method& method) const {
    // Any other function that is given a module was compiled for the module's old type.
    const auto is_used_plainly = [&](Value* value) {
      if (!is_module(value)) return true;
      const std::optional<Known> module = draft_.resolve(method, value);
      return module && std::ranges::all_of(value->uses(), [&](const torch::jit::Use& use) {
               const c10::Symbol kind = use.user->kind();
               if (kind == c10::prim::fork) return true;
               if (use.offset != 0) return false;
               if (kind != c10::prim::CallMethod)
                 return kind == c10::prim::GetAttr || kind == c10::prim::SetAttr;
               return !unfinished_.contains(
                   {module->value.toObject().get(), use.user->s(c10::attr::name)});
             });
    };
    return !touches_spent_tensor(method) &&
           std::ranges::all_of(values_of(*method.graph), is_used_plainly);
  }

  static bool is_module(const Value* value) {
    const auto type = value->type()->cast<c10::ClassType>();
    return type && type->is_module();
  }

  Module copy_attributes(const Module& original) {
    const Object* object = original._ivalue().get();
    if (!draft_.parts_.contains(object)) return original;
    if (const auto found = copies_.find(object); found != copies_.end()) return found->second;

    const c10::ClassTypePtr type = original.type();
    Module copy(type->name().value_or(c10::QualifiedName("Module")), unit_, /*shouldMangle=*/true);
    for (size_t slot = 0; slot < type->numAttributes(); ++slot) {
      const std::string& name = type->getAttributeName(slot);
      c10::TypePtr attribute_type = type->getAttribute(slot);
      c10::IValue value = object->getSlot(slot);
      if (!needed_.contains({object, name}) && is_spent(value)) {
        dropped_.emplace(object, name);
        continue;
      }
      if (value.isModule()) {
        const Module child = copy_attributes(value.toModule());
        value = child._ivalue();
        if (attribute_type->kind() == c10::TypeKind::ClassType) attribute_type = child.type();
      } else if (for_calibration_ && !(type->is_parameter(slot) && is_matrix(value))) {
        value = name == "training" ? c10::IValue(false) : private_copy(value);
      }
      copy.register_attribute(name, attribute_type, value, type->is_parameter(slot),
                              type->is_buffer(slot));
    }
    for (const auto& [name, value] : draft_.parts_.at(object).added) {
      const c10::TypePtr added_type =
          value.isTensor() ? c10::TypePtr(c10::TensorType::get()) : value.type();
      copy.register_attribute(name, added_type, value, /*is_param=*/false,
                              /*is_buffer=*/value.isTensor());
    }
    for (size_t index = 0; index < type->numConstants(); ++index) {
      copy.type()->addConstant(type->getConstantName(index), type->getConstant(index));
    }
    return copies_.emplace(object, copy).first->second;
  }

  static bool is_matrix(const c10::IValue& value) {
    return value.isTensor() && value.toTensor().dim() >= 2;
  }

  static c10::IValue private_copy(const c10::IValue& value) {
    if (value.isTensor())
      return value.toTensor().defined() ? value.toTensor().detach().clone() : value;
    // An object of a C++ class may not know how to copy itself.
    return value.isCustomClass() ? value : value.deepcopy();
  }

  /// Attributes are found by their slot in a value's type, so each module needs its new one.
  void retype(const Method& method, Value* value) const {
    if (!is_module(value)) return;
    const std::optional<Known> known = draft_.resolve(method, value);
    TORCH_CHECK_VALUE(known.has_value(), "quip: method '", method.schema.name(),
                      "' must reach submodules as attributes, got one from ",
                      value->node()->kind().toQualString());
    const auto copy = copies_.find(known->value.toObject().get());
    if (copy != copies_.end()) value->setType(copy->second.type());
  }

  void add_method(const Method& method) {
    for (Value* value : values_of(*method.graph)) retype(method, value);
    const c10::ClassTypePtr type = copies_.at(method.owner).type();
    torch::jit::Function* function = unit_->create_function(
        c10::QualifiedName(type->name().value_or(c10::QualifiedName()), method.schema.name()),
        method.graph);
    function->setSchema(method.schema.cloneWithRemappedTypes([&](const c10::TypePtr& old) {
      return old == method.owner->type() ? c10::TypePtr(type) : old;
    }));
    type->addMethod(function);
  }

  const Draft& draft_;
  const std::function<bool(const at::Tensor&)>& is_spent_;
  bool for_calibration_;
  /// The original's compilation unit, kept because the graphs still name its classes and functions.
  std::shared_ptr<torch::jit::CompilationUnit> unit_;
  std::set<Attribute> needed_;
  std::set<Attribute> dropped_;
  /// Methods that still read a spent tensor once edited, to return it for instance.
  std::set<Attribute> unfinished_;
  std::map<const Object*, Module> copies_;
};

std::set<Draft::Attribute> Draft::attributes_read(const Method& method) const {
  std::set<Attribute> attributes;
  for (Node* node : nodes_of(*method.graph)) {
    if (node->kind() != c10::prim::GetAttr && node->kind() != c10::prim::SetAttr) continue;
    if (const auto owner = resolve(method, node->input(0)); owner && owner->value.isObject()) {
      attributes.emplace(owner->value.toObject().get(), node->s(c10::attr::name));
    }
  }
  return attributes;
}

Rebuilt Draft::build(const std::function<bool(const at::Tensor&)>& is_spent,
                     bool for_calibration) && {
  return Builder(*this, is_spent, for_calibration).build();
}

}  // namespace quip::torchscript
