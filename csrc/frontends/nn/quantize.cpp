// quip::quantize for a torch::nn::Module.
#include <ATen/ATen.h>
#include <c10/core/InferenceMode.h>
#include <quip/embedding.h>
#include <quip/quantize.h>
#include <torch/nn/modules/embedding.h>
#include <torch/nn/modules/linear.h>

#include <list>

#include "frontends/nn/modules.h"
#include "model/pipeline.h"
#include "model/sites/probe.h"

namespace quip {

/// While it lives, calls of a layer, and of an embedding tied to it, go to the current probe.
class ProbeGuard {
 public:
  ProbeGuard(QuIPLinearImpl& layer, const model::Model& model, size_t site) : layer_(layer) {
    layer_.probe_ = [&model, site](const char* kind, const at::Tensor& input) {
      const model::Use use{site, model::kind_named(kind)};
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

/// Fills `sites`, and returns for each one the QuIPLinear that can take its state, or null.
std::vector<QuIPLinearImpl*> find_sites(torch::nn::Module& root, std::vector<model::Site>& sites) {
  std::vector<QuIPLinearImpl*> layers;
  const std::vector<NamedModule> modules = modules_of(root);
  for (const auto& [path, module] : modules) {
    const std::string name = path.empty() ? "weight" : path;
    if (auto* layer = module->as<QuIPLinear>()) {
      TORCH_CHECK_VALUE(!layer->is_quantized(),
                        "quip: the model must be dense, got one whose layer '", name,
                        "' is already quantized");
      sites.push_back({name, {layer->weight, layer->bias}});
      layers.push_back(layer);
    } else if (const auto* plain = module->as<torch::nn::Linear>()) {
      sites.push_back({name,
                       {plain->weight, plain->bias},
                       "it is a torch::nn::Linear, not a quip::QuIPLinear"});
      layers.push_back(nullptr);
    }
  }
  for (const auto& [path, module] : modules) {
    const auto* tied = module->as<QuIPEmbedding>();
    const auto* plain = module->as<torch::nn::Embedding>();
    for (size_t index = 0; index < sites.size(); ++index) {
      if (tied != nullptr && tied->head().get() == layers[index]) sites[index].is_looked_up = true;
      if (plain != nullptr && model::overlap(plain->weight, sites[index].held.weight)) {
        sites[index].dense_reason =
            "it is tied to '" + path + "', which is not a quip::QuIPEmbedding";
      }
    }
  }
  return layers;
}

model::Outcome calibrate(torch::nn::Module& root, model::Model& model,
                         const std::vector<QuIPLinearImpl*>& layers, const Options& options) {
  const Borrowed borrowed(root);
  std::list<ProbeGuard> probes;
  for (size_t index = 0; index < layers.size(); ++index) {
    if (layers[index] != nullptr) probes.emplace_back(*layers[index], model, index);
  }
  return model::quantize(model, options);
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
                        const Options& options) {
  model::Model model{.batch_count = batch_count, .run = run_batch, .hides_reads = true};
  const std::vector<QuIPLinearImpl*> layers = find_sites(root, model.sites);
  model::Outcome outcome = calibrate(root, model, layers, options);

  model::complete_report(outcome.report, model.sites, root.named_parameters().pairs());
  for (size_t index = 0; index < layers.size(); ++index) {
    if (auto& state = outcome.states[index]) layers[index]->set_state(*std::move(state));
  }
  return std::move(outcome.report);
}

}  // namespace quip
