// quip::quantize for TorchScript.
#include <quip/quantize.h>
#include <torch/csrc/jit/runtime/graph_executor.h>

#include "frontends/torchscript/attention.h"
#include "frontends/torchscript/batch.h"
#include "frontends/torchscript/inspect.h"
#include "frontends/torchscript/rewrite.h"
#include "frontends/torchscript/sites.h"
#include "model/job/selection.h"
#include "model/pipeline.h"

namespace quip {
namespace torchscript {
namespace {

using torch::jit::Module;

Report quantize(Module& module, size_t batch_count,
                const std::function<at::Tensor(Module&, size_t)>& run_batch,
                std::vector<at::Tensor> masks, const Options& options) {
  TORCH_CHECK_VALUE(
      module.type()->getForwardHooks().empty() && module.type()->getForwardPreHooks().empty(),
      "quip: the model's own module must have no forward hooks, got some; wrap it in "
      "another module");
  const Draft draft = with_plain_attention(module);
  const std::vector<LayerReport> earlier = quantized_rows(draft);
  TORCH_CHECK_VALUE(earlier.empty(), "quip: the model must be dense, got one whose layer '",
                    earlier.front().name, "' is already quantized");

  model::Model model{
      .sites = find_sites(draft), .batch_count = batch_count, .masks = std::move(masks)};
  model::exclude_unasked(model.sites, options);
  model.run = [&run_batch, probed = with_probes(module, model.sites)](size_t batch) mutable {
    // The optimizer would profile and specialise a graph that runs only a few times.
    const torch::jit::GraphOptimizerEnabledGuard plain(false);
    return run_batch(probed, batch);
  };
  model::Outcome outcome = model::quantize(model, options);
  model::complete_report(outcome.report, model.sites, draft.tensors());
  module = with_states(module, model.sites, outcome.states);
  return std::move(outcome.report);
}

}  // namespace
}  // namespace torchscript

Report detail::quantize(torch::jit::Module& model, size_t batch_count,
                        const std::function<at::Tensor(torch::jit::Module&, size_t)>& run_batch,
                        const Options& options) {
  return torchscript::quantize(model, batch_count, run_batch, {}, options);
}

Report quantize(torch::jit::Module& model, const std::vector<c10::IValue>& batches,
                const Options& options) {
  std::vector<torchscript::Batch> bound;
  std::vector<at::Tensor> masks;
  masks.reserve(batches.size());
  for (const c10::IValue& batch : batches) {
    masks.push_back(bound.emplace_back(batch, bound.size(), model).mask());
  }
  return torchscript::quantize(
      model, bound.size(),
      [&](torch::jit::Module& module, size_t i) {
        return detail::result_tensor(bound[i].run(module));
      },
      std::move(masks), options);
}

}  // namespace quip
