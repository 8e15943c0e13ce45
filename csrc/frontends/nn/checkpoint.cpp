// quip::save and quip::load.
#include <quip/checkpoint.h>
#include <quip/linear.h>

#include <list>
#include <set>

#include "base/message.h"
#include "format/named_state.h"
#include "format/safetensors.h"
#include "frontends/nn/modules.h"
#include "frontends/nn/split.h"
#include "model/sites/model.h"

namespace quip {
namespace {

/// Python saves under this prefix the buffers that state_dict leaves out.
constexpr std::string_view kNonPersistent = "nonpersistent/";

std::string joined(const std::string& path, const std::string& name) {
  return path.empty() ? name : path + "." + name;
}

format::Tensors tensors_of(const torch::nn::Module& module, bool recurse) {
  format::Tensors tensors;
  for (const auto& group : {module.named_parameters(recurse), module.named_buffers(recurse)}) {
    for (const auto& item : group) {
      if (item.value().defined()) tensors.emplace(item.key(), item.value());
    }
  }
  return tensors;
}

/// Matches a whole file to a model first, so that a file which does not fit changes nothing.
class Loader {
 public:
  Loader(torch::nn::Module& model, format::Tensors file) : file_(std::move(file)) {
    for (const auto& [path, module] : model::modules_of(model)) split_if_stored_so(path, *module);
    for (const auto& [path, module] : model::modules_of(model, /*with_repeats=*/true)) {
      auto* layer = module->as<QuIPLinear>();
      if (holds_layer(path)) {
        match_layer(path, layer, *module);
      } else {
        for (const auto& [name, tensor] : tensors_of(*module, /*recurse=*/false)) {
          match_tensor(joined(path, name), tensor);
        }
      }
    }
    for (const auto& [name, tensor] : missing_) {
      // A file may hold tied tensors under only one of their names.
      const auto fills_it = [&](const auto& copy) { return copy.first.is_same(tensor); };
      TORCH_CHECK_VALUE(std::ranges::any_of(copies_, fills_it), "it has no tensor '", name, "'");
    }
    for (const auto& [name, tensor] : file_) {
      TORCH_CHECK_VALUE(used_.contains(name) || name.starts_with(kNonPersistent),
                        "the model has no tensor '", name, "'");
    }
  }

  void apply() && {
    const at::NoGradGuard no_grad;
    for (auto& [target, values] : copies_) target.copy_(values);
    for (auto& [layer, state] : states_) layer->set_state(std::move(state));
    for (model::Split& split : splits_) split.keep_if_quantized();
  }

 private:
  /// A module may have its own tensor called `codes` or `header`, and a damaged layer may lack an
  /// entry and must be refused. So a layer is known by holding most of the entries.
  bool holds_layer(const std::string& path) const {
    const auto is_stored = [&](const char* name) { return file_.contains(joined(path, name)); };
    return std::ranges::count_if(LayerState::kNames, is_stored) >= LayerState::kEntryCount / 2;
  }

  void split_if_stored_so(const std::string& path, torch::nn::Module& module) {
    auto* composite = dynamic_cast<detail::Composite*>(&module);
    if (composite == nullptr) return;
    const auto is_stored = [&](const auto& matrix) { return holds_layer(joined(path, matrix.child)); };
    if (std::ranges::none_of(composite->matrices(), is_stored)) return;
    TORCH_CHECK_VALUE(composite->obstacle().empty(), "layer '", path,
                      "' is quantized, and in the model ", composite->obstacle());
    if (!composite->is_quantized()) splits_.emplace_back(module, *composite);
    used_.insert(joined(path, "weight"));  // A dummy, as below.
  }

  at::Tensor take(const std::string& name) {
    TORCH_CHECK_VALUE(file_.contains(name), "it has no tensor '", name, "'");
    used_.insert(name);
    return file_.at(name);
  }

  void match_layer(const std::string& path, QuIPLinearImpl* layer, torch::nn::Module& module) {
    TORCH_CHECK_VALUE(layer != nullptr, "layer '", path,
                      "' is quantized, so the model needs a quip::QuIPLinear there, not a ",
                      module.name());
    LayerState state;
    model::naming_layer(path, [&] {
      state = format::read_state([&](const std::string& name) { return take(joined(path, name)); });
    });
    const at::IntArrayRef shape = layer->weight.sizes();
    TORCH_CHECK_VALUE(shape.equals({state.out_features(), state.in_features()}), "layer '", path,
                      "' has shape [", state.out_features(), ", ", state.in_features(),
                      "], and the model's has ", shape);
    for (at::Tensor& tensor : state.tensors) tensor = tensor.to(layer->weight.device());
    states_.emplace_back(layer, std::move(state));
    // save_pretrained adds a dummy weight, to stop a loader that does not know quip.
    used_.insert(joined(path, "weight"));
  }

  void match_tensor(const std::string& name, const at::Tensor& target) {
    const std::string key = file_.contains(name) ? name : std::string(kNonPersistent) + name;
    if (!file_.contains(key)) {
      missing_.emplace(name, target);
      return;
    }
    const at::Tensor values = take(key);
    TORCH_CHECK_VALUE(values.sizes() == target.sizes(), "tensor '", name, "' has shape ",
                      values.sizes(), ", and the model's has ", target.sizes());
    copies_.emplace_back(target, values);
  }

  format::Tensors file_;
  format::Tensors missing_;
  std::set<std::string> used_;
  std::list<model::Split> splits_;
  std::vector<std::pair<at::Tensor, at::Tensor>> copies_;
  std::vector<std::pair<QuIPLinearImpl*, LayerState>> states_;
};

}  // namespace

void save(const torch::nn::Module& model, const std::string& path) {
  format::write_tensors(path, tensors_of(model, /*recurse=*/true));
}

void load(torch::nn::Module& model, const std::string& path) {
  format::Tensors file = format::read_tensors(path);
  std::optional<Loader> loader;
  try {
    loader.emplace(model, std::move(file));
  } catch (const c10::Error& error) {
    TORCH_CHECK_VALUE(false, "quip: the checkpoint must fit the model, got '", path,
                      "': ", without_prefix(message_of(error)));
  }
  std::move(*loader).apply();
}

}  // namespace quip
