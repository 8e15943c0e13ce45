#include "frontends/torchscript/batch.h"

#include <algorithm>
#include <array>
#include <map>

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

/// What data sets and tokenizers put in a dict, whether or not the model takes it.
constexpr std::array kUsualExtras = {"label",
                                     "labels",
                                     "target",
                                     "targets",
                                     "attention_mask",
                                     "token_type_ids",
                                     "special_tokens_mask",
                                     "offset_mapping"};

constexpr const char* kUsualMask = "attention_mask";

/// Ones at the real tokens, if the argument's name and values are those of a mask of padding.
at::Tensor real_tokens(const std::string& name, const c10::IValue& argument) {
  if (!argument.isTensor() || !argument.toTensor().defined()) return {};
  if (name.ends_with("key_padding_mask")) return model::token_mask(argument.toTensor().eq(0));
  return name.ends_with(kUsualMask) ? model::token_mask(argument.toTensor()) : at::Tensor();
}

/// Whether the last of the arguments can only be a data loader's labels.
bool ends_in_labels(const std::vector<c10::IValue>& stack,
                    const std::vector<c10::Argument>& formal) {
  if (stack.size() < 3) return false;
  if (stack.size() > formal.size()) return stack.size() == formal.size() + 1;
  const c10::Argument& last = formal[stack.size() - 1];
  return stack.back().isTensor() && last.default_value() &&
         !c10::TensorType::get()->isSubtypeOf(*last.type());
}

/// The interpreter's message is a traceback of many lines, with the cause at its end.
std::string cause_of(const std::exception& error) {
  std::string text = message_of(error);
  text.erase(text.find_last_not_of('\n') + 1);
  if (text.find("Traceback of TorchScript") == std::string::npos) return text;
  constexpr std::string_view kUsual = "\nRuntimeError: ";
  const size_t usual = text.rfind(kUsual);
  return text.substr(usual != std::string::npos ? usual + kUsual.size() : text.rfind('\n') + 1);
}

std::string method_names(const torch::jit::Module& module) {
  std::string names;
  for (const torch::jit::Method& method : module.get_methods()) {
    names += (names.empty() ? "" : ", ") + method.name();
  }
  return names.empty() ? "none" : names;
}

}  // namespace

/// Sets the arguments after `self`, with defaults filled in.
void Batch::bind(const c10::IValue& batch, const c10::FunctionSchema& schema, c10::IValue self) {
  const std::vector<c10::Argument>& formal = schema.arguments();
  const auto takes = [&](c10::TypeKind kind) {
    return formal.size() > 1 && formal[1].type()->kind() == kind;
  };

  std::vector<c10::IValue> stack = {std::move(self)};
  torch::jit::Kwargs named;
  if (batch.isGenericDict() && !takes(c10::TypeKind::DictType)) {
    for (const auto& item : batch.toGenericDict()) {
      TORCH_CHECK_TYPE(item.key().isString(), "a dict's keys must be names, got ", item.key());
      const std::string& name = item.key().toStringRef();
      const auto index = schema.argumentIndexWithName(name);
      if (!index && std::ranges::count(kUsualExtras, name) != 0) {
        left_out_.insert("'" + name + "'");
        if (name == kUsualMask && item.value().isTensor())
          masks_.add(model::token_mask(item.value().toTensor()));
        continue;
      }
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
  if (ends_in_labels(stack, formal)) {
    stack.pop_back();
    left_out_.insert("the last element");
  }
  TORCH_CHECK_VALUE(stack.size() <= formal.size(), "it takes ", formal.size() - 1,
                    " arguments, got ", stack.size() - 1, "; save each batch without its labels");
  for (size_t i = 1; i < std::min(stack.size(), formal.size()); ++i) {
    stack[i] = with_type(stack[i], formal[i].type());
  }
  schema.checkAndNormalizeInputs(stack, named);
  arguments_.assign(stack.begin() + 1, stack.end());
}

Batch::Batch(const MethodCall& call, size_t index, const torch::jit::Module& module)
    : method_(call.method), index_(index) {
  TORCH_CHECK_VALUE(module.find_method(method_).has_value(),
                    "quip: the model must have a method called ", method_, ", got ",
                    method_names(module),
                    "; name one with --method, or call it in a forward function");
  const c10::FunctionSchema& schema = module.get_method(method_).function().getSchema();
  try {
    bind(call.batch, schema, module._ivalue());
  } catch (const std::exception& error) {
    TORCH_CHECK_VALUE(false, "quip: batch ", index, " must fit the model's ", method_, ": ",
                      message_of(error));
  }
  for (size_t i = 0; i < arguments_.size(); ++i) {
    const at::Tensor real = real_tokens(schema.arguments()[i + 1].name(), arguments_[i]);
    if (real.defined() && !real.all().item<bool>()) masks_.add(real);
  }
}

c10::IValue Batch::run(torch::jit::Module& module) const {
  std::vector<c10::IValue> copies;
  copies.reserve(arguments_.size());
  for (const c10::IValue& argument : arguments_) copies.push_back(argument.deepcopy());
  try {
    return module.get_method(method_)(std::move(copies));
  } catch (const std::exception& error) {
    throw BatchFailure(c10::str("quip: the model failed on batch ", index_, ": ", cause_of(error)));
  }
}

}  // namespace quip::torchscript
