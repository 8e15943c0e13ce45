#include "frontends/torchscript/batch.h"

#include <algorithm>

#include "base/message.h"
#include "model/sites/model.h"

namespace quip::torchscript {
namespace {

/// A pickle does not say what its lists and dicts hold, but a schema must know.
c10::IValue with_type(const c10::IValue& value, const c10::TypePtr& type) {
  if (const auto optional = type->cast<c10::OptionalType>()) {
    return with_type(value, optional->getElementType());
  }
  const auto checked = [](const c10::IValue& element, const c10::TypePtr& wanted) {
    c10::IValue typed = with_type(element, wanted);
    TORCH_CHECK_TYPE(typed.type()->isSubtypeOf(*wanted), "expected an element of type ",
                     wanted->repr_str(), " but found ", typed.type()->repr_str());
    return typed;
  };
  if (const auto list = type->cast<c10::ListType>(); list && value.isList()) {
    c10::impl::GenericList typed(list->getElementType());
    for (const c10::IValue& element : value.toListRef()) {
      typed.push_back(checked(element, list->getElementType()));
    }
    return typed;
  }
  if (const auto dict = type->cast<c10::DictType>(); dict && value.isGenericDict()) {
    c10::impl::GenericDict typed(dict->getKeyType(), dict->getValueType());
    for (const auto& item : value.toGenericDict()) {
      typed.insert(checked(item.key(), dict->getKeyType()),
                   checked(item.value(), dict->getValueType()));
    }
    return typed;
  }
  if (const auto tuple = type->cast<c10::TupleType>(); tuple && value.isTuple()) {
    std::vector<c10::IValue> elements = value.toTupleRef().elements().vec();
    for (size_t i = 0; i < std::min(elements.size(), tuple->elements().size()); ++i) {
      elements[i] = with_type(elements[i], tuple->elements()[i]);
    }
    return tuple->name() ? c10::ivalue::Tuple::createNamed(std::move(elements), tuple)
                         : c10::ivalue::Tuple::create(std::move(elements));
  }
  return value;
}

/// The arguments after `self`, with defaults filled in.
std::vector<c10::IValue> bind(const c10::IValue& batch, const torch::jit::Module& module) {
  const c10::FunctionSchema& schema = module.get_method("forward").function().getSchema();
  const std::vector<c10::Argument>& formal = schema.arguments();
  const auto takes = [&](c10::TypeKind kind) {
    return formal.size() > 1 && formal[1].type()->kind() == kind;
  };

  std::vector<c10::IValue> stack = {module._ivalue()};
  torch::jit::Kwargs named;
  if (batch.isGenericDict() && !takes(c10::TypeKind::DictType)) {
    for (const auto& item : batch.toGenericDict()) {
      TORCH_CHECK_TYPE(item.key().isString(), "a dict's keys must be names, got ", item.key());
      const std::string& name = item.key().toStringRef();
      const auto index = schema.argumentIndexWithName(name);
      TORCH_CHECK_VALUE(index.has_value(), "it has no argument called '", name, "'");
      named[name] = with_type(item.value(), formal[*index].type());
    }
  } else if (batch.isTuple() && !(formal.size() == 2 && takes(c10::TypeKind::TupleType) &&
                                  batch.toTupleRef().elements().size() != 1)) {
    for (const c10::IValue& element : batch.toTupleRef().elements()) stack.push_back(element);
  } else if (batch.isList() && !takes(c10::TypeKind::ListType)) {
    // A data loader gives a list where its data set gave a tuple.
    for (const c10::IValue& element : batch.toListRef()) stack.push_back(element);
  } else {
    stack.push_back(batch);
  }
  for (size_t i = 1; i < std::min(stack.size(), formal.size()); ++i) {
    stack[i] = with_type(stack[i], formal[i].type());
  }
  schema.checkAndNormalizeInputs(stack, named);
  return {stack.begin() + 1, stack.end()};
}

}  // namespace

Batch::Batch(const c10::IValue& value, size_t index, const torch::jit::Module& module)
    : index_(index) {
  TORCH_CHECK_VALUE(module.find_method("forward").has_value(),
                    "quip: the model must have a method called forward, got none");
  try {
    arguments_ = bind(value, module);
  } catch (const std::exception& error) {
    TORCH_CHECK_VALUE(false, "quip: batch ", index,
                      " must fit the model's forward: ", message_of(error));
  }
  const auto mask =
      module.get_method("forward").function().getSchema().argumentIndexWithName("attention_mask");
  if (mask && arguments_[*mask - 1].isTensor()) {
    mask_ = model::token_mask(arguments_[*mask - 1].toTensor());
  }
}

c10::IValue Batch::run(torch::jit::Module& module) const {
  std::vector<c10::IValue> copies;
  copies.reserve(arguments_.size());
  for (const c10::IValue& argument : arguments_) copies.push_back(argument.deepcopy());
  try {
    return module.forward(std::move(copies));
  } catch (const std::exception& error) {
    TORCH_CHECK(false, "quip: the model failed on batch ", index_, ": ", message_of(error));
  }
}

}  // namespace quip::torchscript
