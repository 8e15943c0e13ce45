#include "model/calibration/stack.h"

#include <cmath>

#include "base/interrupt.h"
#include "format/stack.h"
#include "rounding/experts.h"

namespace quip::model {

FinishedLayer quantize_stack(const Model& model, size_t index, const SitePlan& entry,
                             const Job& job, const StackInputs& inputs, uint64_t seed,
                             const rounding::OutputHessian& outputs) {
  const Site& site = model.sites[index];
  const at::Device device = model.place_of_work(site.device);
  const auto moments_of = [&](const auto& rows_of_call) {
    std::vector<WeightedRows> parts;
    parts.reserve(inputs.calls.size());
    for (const RoutedRows& call : inputs.calls) parts.push_back(rows_of_call(call));
    rounding::Statistics sums;
    if (!parts.empty()) WeightedRows::joined(std::exchange(parts, {})).add_to(sums);
    return std::move(sums).finish(model.ranks, site.outline(device));
  };
  std::optional<rounding::Moments> pooled;
  if (entry.pools_inputs) {
    pooled = inputs.pooled ? inputs.pooled->to(device)
                           : moments_of([](const RoutedRows& call) { return call.all(); });
  }
  const at::Tensor weights = site.fetch().weight;
  const rounding::ExpertRounding rounding(weights, std::move(pooled), entry.recipe(job), seed,
                                          outputs);

  FinishedLayer layer;
  std::vector<LayerState> experts;
  const auto count = static_cast<double>(site.matrices());
  double squared_errors = 0;
  for (int64_t expert = 0; expert < site.matrices(); ++expert) {
    InterruptScope::check();
    const auto own = moments_of([&](const RoutedRows& call) { return call.of_expert(expert); });
    Recipe recipe = entry.recipe_at(expert * site.out_features(), job);
    recipe.diagnostics = false;
    const rounding::Result result =
        rounding.quantize(expert, weights[expert].to(device), own, recipe);
    experts.push_back(format::store(result.matrix));
    squared_errors += std::pow(result.error.value_or(0), 2);
    layer.damping += result.damping / count;
    layer.tokens += own ? own->tokens : 0;
  }
  layer.state = format::stack_of(experts);
  layer.error = std::sqrt(squared_errors / count);
  layer.tokens = (inputs.pooled ? inputs.pooled->tokens : layer.tokens) / site.matrices();
  return layer;
}

}  // namespace quip::model
