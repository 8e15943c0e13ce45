#include "frontends/torchscript/saved_batches.h"

#include <caffe2/serialize/inline_container.h>
#include <quip/compat.h>
#include <torch/csrc/jit/api/compilation_unit.h>
#include <torch/csrc/jit/serialization/unpickler.h>

#include <algorithm>
#include <array>
#include <map>
#include <memory>

#include "base/message.h"
#include "format/safetensors.h"
#include "frontends/torchscript/files.h"
#include "frontends/torchscript/old_unpickler.h"

namespace quip::torchscript {
namespace {

/// These keep a dict of tensors under "data".
constexpr std::array kDictClasses = {"BatchEncoding", "BatchFeature", "UserDict"};
/// A tokenizer's output also holds these, which no model takes.
constexpr std::array kIgnoredClasses = {"tokenizers.Encoding", "_codecs.encode"};

/// torch's pickle_load reads a storage again for each of its views, and knows no class.
class BatchUnpickler {
 public:
  explicit BatchUnpickler(const std::string& path) : archive_(path) {}

  c10::IValue read() && {
    try {
      return parse();
    } catch (const std::exception& error) {
      if (is_lack_of_memory(error)) throw;
      TORCH_CHECK(false, cause_);
    }
  }

 private:
  [[noreturn]] void refuse(std::string cause) {
    cause_ = std::move(cause);
    throw std::runtime_error(cause_);
  }

  c10::IValue parse() {
    const auto [data, size] = archive_.getRecord("data.pkl");
    std::string pickle(static_cast<const char*>(data.get()), size);
    if (kHasOldUnpickler) pickle = with_plural_opcodes(std::move(pickle));
    std::string_view rest = pickle;
    const auto read_pickle = [&](char* target, size_t most) {
      const size_t count = rest.copy(target, most);
      rest.remove_prefix(count);
      return count;
    };
    torch::jit::Unpickler unpickler(read_pickle, std::bind_front(&BatchUnpickler::type_named, this),
                                    object_from, std::bind_front(&BatchUnpickler::storage, this),
                                    Optional<at::Device>());
    unpickler.set_version(archive_.version());
    const c10::IValue saved = unpickler.parse_ivalue();
    // For a second mention of an object, the unpickler gives the number of its class.
    if (saved.isList() && std::ranges::any_of(saved.toListRef(), &c10::IValue::isObject) &&
        std::ranges::any_of(saved.toListRef(), &c10::IValue::isInt)) {
      refuse("it lists one tokenizer output twice; save dict(batch) for each");
    }
    return without_objects(saved);
  }

  c10::StrongTypePtr type_named(const c10::QualifiedName& name) {
    if (std::ranges::count(kDictClasses, name.name()) == 0 &&
        std::ranges::count(kIgnoredClasses, name.qualifiedName()) == 0) {
      refuse(name.prefix().starts_with("numpy")
                 ? "it holds NumPy arrays; convert each with torch.from_numpy"
                 : "it holds a " + name.qualifiedName());
    }
    return {unit_, c10::ClassType::create(name, unit_)};
  }

  /// The unpickler wants an object, so the dict waits in the slot of one.
  static c10::intrusive_ptr<c10::ivalue::Object> object_from(const c10::StrongTypePtr& type,
                                                             const c10::IValue& state) {
    auto object = c10::ivalue::Object::create(type, /*numSlots=*/1);
    if (state.isGenericDict()) object->setSlot(0, state.toGenericDict().at("data"));
    return object;
  }

  static c10::IValue without_objects(const c10::IValue& value) {
    if (value.isObject()) return value.toObjectRef().getSlot(0);
    if (!value.isList() && !value.isTuple()) return value;
    c10::impl::GenericList elements(c10::AnyType::get());
    for (const c10::IValue& element :
         value.isList() ? value.toListRef().vec() : value.toTupleRef().elements().vec()) {
      elements.push_back(without_objects(element));
    }
    return value.isList() ? c10::IValue(elements) : c10::ivalue::Tuple::create(elements.vec());
  }

  at::DataPtr storage(const std::string& key) {
    std::shared_ptr<at::DataPtr>& whole = storages_[key];
    if (!whole)
      whole = std::make_shared<at::DataPtr>(std::get<0>(archive_.getRecord("data/" + key)));
    const auto release = [](void* owner) {
      delete static_cast<std::shared_ptr<at::DataPtr>*>(owner);
    };
    return {whole->get(), new std::shared_ptr<at::DataPtr>(whole), release, at::kCPU};
  }

  caffe2::serialize::PyTorchStreamReader archive_;
  std::shared_ptr<torch::jit::CompilationUnit> unit_ =
      std::make_shared<torch::jit::CompilationUnit>();
  std::map<std::string, std::shared_ptr<at::DataPtr>> storages_;
  /// For any failure, because torch's own messages ask for a bug report.
  std::string cause_ = "it is damaged, or holds objects of another kind, such as an OrderedDict";
};

c10::IValue safetensors_batch(const std::string& path) {
  c10::impl::GenericDict batch(c10::StringType::get(), c10::TensorType::get());
  for (const auto& [name, tensor] : format::read_tensors(path)) batch.insert(name, tensor);
  return batch;
}

}  // namespace

std::vector<c10::IValue> load_batches(const std::string& path) {
  if (kind_of_file(path) == FileKind::kSafetensors) return {safetensors_batch(path)};
  try {
    TORCH_CHECK(kind_of_file(path) != FileKind::kNumpy,
                "it is NumPy's; convert each array with torch.from_numpy");
    TORCH_CHECK(!is_torchscript(path), "it is a TorchScript model");
    const c10::IValue saved = BatchUnpickler(path).read();
    if (saved.isList()) return saved.toListRef().vec();
    TORCH_CHECK(
        !saved.isTuple(),
        "it holds a tuple; save [batch] for one batch of several arguments, or list(batches)");
    TORCH_CHECK(saved.isTensor() || saved.isGenericDict(), "it holds a ", saved.tagKind());
    return {saved};
  } catch (const std::exception& error) {
    if (is_lack_of_memory(error)) throw;
    TORCH_CHECK_VALUE(
        false,
        "quip: the batches must be a torch.save of a list of tensors, tuples or plain "
        "dicts, or of one tensor, got '",
        path, "': ", first_line(message_of(error)));
  }
}

}  // namespace quip::torchscript
