#include "model/job/estimate.h"

#include <algorithm>
#include <cmath>
#include <map>
#include <utility>

#include "model/job/plan.h"

namespace quip::model {
namespace {

/// The most that the reverse sweep holds.
double sweep_bytes(const Model& model, const Survey& first_batch, const Job& job) {
  std::map<std::optional<size_t>, Calls> by_block;
  for (const auto& [site, call] : first_batch.calls.front()) {
    by_block[first_batch.facts[site].block][site] = call;
  }
  double lasting = 0;
  double passing = 0;
  for (const auto& [block, calls] : by_block) {
    int64_t sums = 0;
    for (const auto& entry : calls) {
      const Site& site = model.sites[entry.first];
      const bool is_head = site.out_features() == first_batch.result_width;
      sums += gradient_sum_bytes(site, is_head ? 0 : two_sided_rows(site, job.recipe));
    }
    if (!block)
      lasting = static_cast<double>(std::min(std::exchange(sums, 0), kMostLastingSumBytes));
    passing = std::max(passing, backward_bytes(model, calls) + static_cast<double>(sums));
  }
  return lasting + passing;
}

}  // namespace

int64_t gradient_sum_bytes(const Site& site, int64_t group_rows) {
  return int64_t{sizeof(float)} *
         (site.in_features() * site.in_features() + site.out_features() * group_rows);
}

double most_unasked_backward_bytes(const Options& options) {
  constexpr int64_t kMostBytes = 6'000'000'000;
  return static_cast<double>(std::min(kMostBytes, options.activation_bytes().value_or(kMostBytes)));
}

double backward_bytes(const Model& model, const Calls& calls) {
  // Autograd keeps about each layer's input and output. The loss takes three more of the last.
  double total = 0;
  double largest_output = 0;
  for (const auto& [index, call] : calls) {
    const Site& site = model.sites[index];
    const auto input = static_cast<double>(call.input_bytes);
    const double output =
        input * static_cast<double>(site.out_features()) / static_cast<double>(site.in_features());
    total += input + output;
    largest_output = std::max(largest_output, output);
  }
  return total + 3 * largest_output;
}

std::string estimate_memory(const Model& model, const Survey& first_batch, const Job& job) {
  const Calls& calls = first_batch.calls.front();
  // Moving the codes holds a byte of code, and a float32 level, gradient and running sum.
  double bytes_per_weight = job.options.work_folder() ? 0 : job.options.bits() / 8;
  if (job.tuning && job.tuning->moves_codes) bytes_per_weight = 13;

  double kept = 0;
  double largest_layer = 0;
  double activations = 0;
  for (const auto& [index, call] : calls) {
    const Site& site = model.sites[index];
    if (site.stays_dense()) continue;
    const auto m = static_cast<double>(site.out_features());
    const auto n = static_cast<double>(site.in_features());
    kept += static_cast<double>(site.matrices()) * m * n * bytes_per_weight;
    // Rounding a layer takes about nine copies of its Hessian, and four of its weight.
    largest_layer = std::max(largest_layer, sizeof(float) * (9 * n * n + 4 * m * n));
    // Each batch and its twin hold about two tensors the size of the layer's input.
    activations =
        std::max(activations, 4 * static_cast<double>(model.batch_count * call.input_bytes));
  }
  const bool is_on_cpu = std::ranges::all_of(model.sites, &at::Device::is_cpu, &Site::device);
  // Only the CPU's activations can move to disk.
  if (const auto& limit = job.options.activation_bytes(); limit && is_on_cpu) {
    activations = std::min(activations, static_cast<double>(*limit));
  }
  const bool fits = model.blocks.count > 0 ||
                    backward_bytes(model, calls) <= most_unasked_backward_bytes(job.options);
  const bool may_be_guided = !job.guided && fits && is_language_model(model, first_batch);
  const double sweep =
      job.needs_gradients() || may_be_guided ? sweep_bytes(model, first_batch, job) : 0;
  // Tuning goes back through all blocks at once.
  const double passing =
      std::max({largest_layer + activations, sweep, job.tuning ? backward_bytes(model, calls) : 0});
  const double away =
      model.blocks.count > 0 ? std::max(largest_layer + activations, sweep) : largest_layer;
  const auto gigabytes = [](double bytes) { return c10::str(std::ceil(bytes / 1e8) / 10, " GB"); };
  const std::string on_device =
      job.device ? c10::str(", and ", gigabytes(away), " on ", *job.device) : "";
  return c10::str("about ", gigabytes(kept + passing), " of memory beside the model", on_device);
}

}  // namespace quip::model
