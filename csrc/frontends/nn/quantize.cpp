// quip::quantize for a torch::nn::Module.
#include <ATen/ATen.h>
#include <c10/core/InferenceMode.h>
#include <c10/util/ScopeExit.h>
#include <quip/attention.h>
#include <quip/embedding.h>
#include <quip/quantize.h>
#include <torch/nn/modules/embedding.h>
#include <torch/nn/modules/linear.h>

#include <list>
#include <optional>
#include <set>

#include "base/modes.h"
#include "format/named_state.h"
#include "frontends/nn/modules.h"
#include "frontends/nn/split.h"
#include "model/last_check.h"
#include "model/pipeline.h"
#include "model/sites/probe.h"
#include "nn/padding_watch.h"

namespace quip {

/// While it lives, all uses of a layer's matrix go to the current probe.
class ProbeGuard {
 public:
  ProbeGuard(QuIPLinearImpl& layer, const model::Model& model, size_t site) : layer_(layer) {
    layer_.probe_ = [&model, site](const at::Tensor& input, const char* kind,
                                   const ops::Window* window) {
      const model::Use use{
          site, window != nullptr ? model::convolution_kind(*window) : model::kind_named(kind)};
      // A thread that the model starts has no probe, and runs dense.
      model::Probe* probe = model::Probe::current();
      return probe != nullptr ? probe->call(use, input) : model::Probe(model).call(use, input);
    };
  }
  ProbeGuard(const ProbeGuard&) = delete;
  ProbeGuard& operator=(const ProbeGuard&) = delete;
  ~ProbeGuard() { layer_.probe_ = nullptr; }

 private:
  QuIPLinearImpl& layer_;
};

namespace {

using model::modules_of;
using model::NamedModule;

/// Puts a model in evaluation mode. Afterwards it restores what a forward may have changed: the
/// modes, the buffers, and the parameters that are not matrices.
class Borrowed {
 public:
  explicit Borrowed(torch::nn::Module& root) {
    for (const auto& [name, module] : modules_of(root))
      modes_.emplace_back(module, module->is_training());
    for (const at::Tensor& buffer : root.buffers()) keep(buffer);
    for (const at::Tensor& parameter : root.parameters()) {
      if (!model::is_weight(parameter)) keep(parameter);
    }
    root.eval();
  }
  Borrowed(const Borrowed&) = delete;
  Borrowed& operator=(const Borrowed&) = delete;

  ~Borrowed() {
    // train reaches a module's children too, but they come later.
    for (const auto& [module, training] : modes_) module->train(training);
    for (const Buffer& buffer : buffers_) {
      const c10::InferenceMode mode(buffer.tensor.is_inference());
      const bool reshaped = !buffer.tensor.is_set_to(buffer.memory);
      if (reshaped || !buffer.tensor.equal(buffer.values)) buffer.tensor.set_data(buffer.values);
    }
  }

 private:
  void keep(const at::Tensor& tensor) {
    // Tensors of other kinds cannot be compared afterwards.
    if (tensor.defined() && tensor.layout() == at::kStrided && !tensor.is_meta() &&
        !tensor.is_nested() && !tensor.is_quantized()) {
      buffers_.push_back({tensor, tensor.tensor_data(), tensor.detach().clone()});
    }
  }

  struct Buffer {
    at::Tensor tensor;
    at::Tensor memory;
    at::Tensor values;
  };
  std::vector<std::pair<torch::nn::Module*, bool>> modes_;
  std::vector<Buffer> buffers_;
};

/// A model's sites. Its composite modules are split for as long as this lives.
struct Found {
  std::vector<model::Site> sites;
  /// For each site, the layer that can take its state, or null.
  std::vector<QuIPLinearImpl*> layers;
  std::list<model::Split> splits;

  void add(model::Site site, QuIPLinearImpl* layer) {
    sites.push_back(std::move(site));
    layers.push_back(layer);
  }
};

void add_composite(const std::string& path, torch::nn::Module& module, detail::Composite& composite,
                   Found& found) {
  const std::vector<detail::Composite::Matrix> matrices = composite.matrices();
  const std::string obstacle = composite.obstacle();
  const bool splits = obstacle.empty() && !matrices.empty();
  if (splits) found.splits.emplace_back(composite);
  for (size_t index = 0; index < matrices.size(); ++index) {
    const auto& [weight, bias] = matrices[index];
    model::Site site{path.empty() ? "weight" : path, {weight, bias}, obstacle};
    if (matrices.size() > 1) site.name = format::joined(path, composite.layer_names().at(index));
    site.is_looked_up = module.as<QuIPEmbedding>() != nullptr;
    if (site.is_looked_up) site.role = model::Role::kTable;
    if (weight.dim() > 2) site.role = model::Role::kConvolution;
    found.add(std::move(site), splits ? composite.layers()[index].get() : nullptr);
  }
}

void note_ties(const std::vector<NamedModule>& modules, Found& found) {
  for (const auto& [path, module] : modules) {
    const auto* own = module->as<QuIPEmbedding>();
    const auto* plain = own == nullptr ? module->as<torch::nn::Embedding>() : nullptr;
    for (size_t index = 0; index < found.sites.size(); ++index) {
      model::Site& site = found.sites[index];
      if (own != nullptr && own->head() && own->head().get() == found.layers[index])
        site.is_looked_up = true;
      if (plain != nullptr && model::overlap(plain->weight, site.held.weight)) {
        site.dense_reason = "it is tied to '" + path + "', which is not a quip::QuIPEmbedding";
      }
    }
  }
}

void find_sites(torch::nn::Module& root, Found& found) {
  const std::vector<NamedModule> modules = modules_of(root);
  for (const auto& [path, module] : modules) {
    const auto* layer = module->as<QuIPLinear>();
    TORCH_CHECK_VALUE(layer == nullptr || !layer->is_quantized(),
                      "quip: the model must be dense, got one whose layer '",
                      path.empty() ? "weight" : path, "' is already quantized");
  }
  std::set<const torch::nn::Module*> inside_composites;
  for (const auto& [path, module] : modules) {
    if (inside_composites.contains(module)) continue;
    const std::string name = path.empty() ? "weight" : path;
    if (auto* composite = dynamic_cast<detail::Composite*>(module)) {
      for (const auto& child : module->named_children()) {
        if (std::ranges::count(composite->layer_names(), child.key()) != 0)
          inside_composites.insert(child->get());
      }
      add_composite(path, *module, *composite, found);
    } else if (auto* layer = module->as<QuIPLinear>()) {
      found.add({name, {layer->weight, layer->bias}}, layer);
    } else if (const auto* plain = module->as<torch::nn::Linear>()) {
      found.add(
          {name, {plain->weight, plain->bias}, "it is a torch::nn::Linear, not a quip::QuIPLinear"},
          nullptr);
    }
  }
  note_ties(modules, found);
}

/// Whether the caller's autocast is on, and the model also runs without it.
bool can_leave_autocast(const model::Model& model) {
  const c10::DispatchKeySet excluded = c10::impl::tls_local_dispatch_key_set().excluded_;
  if (excluded.isSupersetOf(c10::autocast_dispatch_keyset) || model.batch_count == 0) return false;
  const NoAutocast no_autocast;
  const at::NoGradGuard no_gradients;
  try {
    model.run(0);
    return true;
  } catch (const c10::Error&) {
    return false;
  }
}

/// Runs the batches to see which masks they give to attention.
void add_attention_masks(model::Model& model) {
  const auto restore_random_state = keep_global_random_state();
  for (size_t batch = 0; batch < model.batch_count; ++batch) {
    PaddingWatch watch;
    model::Probe(model).run(batch);
    for (const at::Tensor& padding : watch.seen) {
      const at::Tensor real = model::token_mask(padding.eq(0));
      if (!real.defined() || real.dim() != 2 || real.all().item<bool>()) continue;
      // Attention takes the positions first, but other layers may take the batch first.
      model.masks[batch].add(real.t());
      if (real.size(0) != real.size(1)) model.masks[batch].add(real);
    }
  }
}

/// Gives the layers their states, and takes them back unless `check` returns.
void convert(Found& found, model::States states, const std::function<void()>& check) {
  std::vector<std::pair<QuIPLinearImpl*, QuIPLinearImpl>> dense;
  auto undo = c10::make_scope_exit([&] {
    for (auto& [layer, before] : dense) *layer = before;
  });
  for (size_t index = 0; index < found.layers.size(); ++index) {
    std::optional<LayerState>& state = states[index];
    if (!state) continue;
    dense.emplace_back(found.layers[index], *found.layers[index]);
    found.layers[index]->set_state(*std::move(state));
  }
  for (model::Split& split : found.splits) split.settle();
  check();
  for (model::Split& split : found.splits) split.keep();
  undo.release();
}

}  // namespace

at::Tensor detail::result_tensor(const c10::IValue& result) {
  if (result.isTensor()) return result.toTensor();
  if (result.isGenericDict()) {
    for (const auto& item : result.toGenericDict()) {
      if (item.key() == c10::IValue("logits")) return result_tensor(item.value());
    }
  }
  if (result.isTuple() && !result.toTupleRef().elements().empty()) {
    return result_tensor(result.toTupleRef().elements()[0]);
  }
  const bool is_full_list = result.isList() && !result.toListRef().empty();
  return is_full_list ? result_tensor(result.toListRef()[0]) : at::Tensor();
}

Report detail::quantize(torch::nn::Module& root, size_t batch_count,
                        const std::function<at::Tensor(size_t)>& run_batch,
                        const std::vector<at::Tensor>& masks, const Options& options) {
  const model::NamedTensors parameters = root.named_parameters().pairs();
  model::restore_ties(root);
  Found found;
  find_sites(root, found);
  model::Model model{
      .sites = found.sites, .batch_count = batch_count, .run = run_batch, .hides_reads = true};
  for (const at::Tensor& mask : masks) model.masks.emplace_back(model::token_mask(mask));

  const Borrowed borrowed(root);
  std::optional<NoAutocast> no_autocast;
  if (can_leave_autocast(model)) no_autocast.emplace();
  std::list<ProbeGuard> probes;
  for (size_t index = 0; index < found.layers.size(); ++index) {
    if (found.layers[index] != nullptr) probes.emplace_back(*found.layers[index], model, index);
  }
  const auto is_attention = [](const NamedModule& named) {
    return named.second->as<QuIPMultiheadAttention>() != nullptr;
  };
  if (std::ranges::any_of(modules_of(root), is_attention)) add_attention_masks(model);
  const model::Model as_given = model;
  model::Outcome outcome = model::quantize(model, options);
  model::complete_report(outcome.report, model.sites, parameters);

  const model::LastCheck check(as_given, outcome.states);
  probes.clear();
  convert(found, std::move(outcome.states), [&] { check.verify([&] { return run_batch(0); }); });
  return std::move(outcome.report);
}

}  // namespace quip
