// quip::quantize for TorchScript.
#include "frontends/torchscript/front_end.h"

#include <quip/quantize.h>
#include <torch/csrc/jit/runtime/graph_executor.h>

#include <algorithm>

#include "base/modes.h"
#include "frontends/torchscript/attention.h"
#include "frontends/torchscript/inspect.h"
#include "frontends/torchscript/rewrite.h"
#include "frontends/torchscript/sites.h"
#include "model/job/selection.h"
#include "model/last_check.h"
#include "model/pipeline.h"

namespace quip {
namespace torchscript {
namespace {

using torch::jit::Module;

/// Whether something else holds the module too. The handle that asks is the second holder.
bool is_shared(const Module& module) { return module._ivalue().use_count() > 2; }

/// Whether a module that was loaded with this one has a child of its type.
bool has_parent_type(const Module& module) {
  const c10::TypePtr own = module.type();
  return std::ranges::any_of(
      module._ivalue()->compilation_unit()->get_functions(),
      [&](const torch::jit::Function* function) {
        const std::vector<c10::Argument>& arguments = function->getSchema().arguments();
        const auto owner =
            arguments.empty() ? nullptr : arguments.front().type()->cast<c10::ClassType>();
        return owner && std::ranges::count(owner->containedTypes(), own) != 0;
      });
}

Report quantize(Module& module, size_t batch_count,
                const std::function<at::Tensor(Module&, size_t)>& run_batch,
                std::vector<model::Masks> masks, const Options& options) {
  TORCH_CHECK_VALUE(
      module.type()->getForwardHooks().empty() && module.type()->getForwardPreHooks().empty(),
      "quip: the model's own module must have no forward hooks, got some; wrap it in "
      "another module");
  const bool has_other_handles = is_shared(module);
  TORCH_CHECK_VALUE(
      !has_other_handles || !has_parent_type(module),
      "quip: the model must not be part of another TorchScript module, which would go "
      "on running it dense, got one that is; quantize the whole with skip, or a clone");
  // A TorchScript model runs without the caller's autocast, unless its own code enters one.
  const NoAutocast no_autocast;
  const Draft draft = with_plain_attention(module);
  const std::vector<LayerReport> earlier = quantized_rows(draft);
  TORCH_CHECK_VALUE(earlier.empty(), "quip: the model must be dense, got one whose layer '",
                    earlier.front().name, "' is already quantized");

  model::Model model{
      .sites = find_sites(draft), .batch_count = batch_count, .masks = std::move(masks)};
  model::exclude_unasked(model.sites, options);
  const auto run_plainly = [&](Module& which, size_t batch) {
    // The optimizer would profile and specialise a graph that runs only a few times.
    const torch::jit::GraphOptimizerEnabledGuard plain(false);
    return run_batch(which, batch);
  };
  model.run = [&, probed = with_probes(module, model.sites)](size_t batch) mutable {
    return run_plainly(probed, batch);
  };
  // A forward may change its module's attributes, so each run of the last check begins afresh.
  model::Model as_given = model;
  as_given.run = [&](size_t batch) {
    Module fresh = with_probes(module, as_given.sites);
    return run_plainly(fresh, batch);
  };
  model::Outcome outcome = model::quantize(model, options);
  model::complete_report(outcome.report, model.sites, draft.tensors());
  const Rebuilt rebuilt = with_states(module, model.sites, outcome.states);
  model::LastCheck(as_given, outcome.states).verify([&] {
    Module copy = rebuilt.module.deepcopy();
    copy.eval();
    return run_plainly(copy, 0);
  });
  std::vector<std::string>& notes = outcome.report.notes;
  notes.insert(notes.end(), rebuilt.notes.begin(), rebuilt.notes.end());
  if (has_other_handles)
    notes.emplace_back("Other handles to the module, or its parents, stay dense.");
  module = rebuilt.module;
  return std::move(outcome.report);
}

}  // namespace

Report quantize_calls(Module& module, const std::vector<MethodCall>& calls,
                      const Options& options) {
  std::vector<Batch> bound;
  std::vector<model::Masks> masks;
  masks.reserve(calls.size());
  std::set<std::string> left_out;
  for (const MethodCall& call : calls) {
    masks.push_back(bound.emplace_back(call, bound.size(), module).masks());
    left_out.insert(bound.back().left_out().begin(), bound.back().left_out().end());
  }
  Report report = quantize(
      module, bound.size(),
      [&](Module& probed, size_t i) { return detail::result_tensor(bound[i].run(probed)); },
      std::move(masks), options);
  for (const std::string& part : left_out) {
    report.notes.push_back("The model was not given " + part +
                           " of the batches, which it does not take.");
  }
  return report;
}

}  // namespace torchscript

Report detail::quantize(torch::jit::Module& model, size_t batch_count,
                        const std::function<at::Tensor(torch::jit::Module&, size_t)>& run_batch,
                        const Options& options) {
  return torchscript::quantize(model, batch_count, run_batch, {}, options);
}

Report quantize(torch::jit::Module& model, const std::vector<c10::IValue>& batches,
                const Options& options) {
  std::vector<torchscript::MethodCall> calls;
  calls.reserve(batches.size());
  for (const c10::IValue& batch : batches) calls.push_back({"forward", batch});
  return torchscript::quantize_calls(model, calls, options);
}

}  // namespace quip
