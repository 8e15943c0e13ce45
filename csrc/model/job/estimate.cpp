#include "model/job/estimate.h"

#include <algorithm>
#include <cmath>

#include "model/job/plan.h"

namespace quip::model {
namespace {

double output_hessian_bytes(const Model& model) {
  double total = 0;
  for (const Site& site : model.sites) {
    if (site.stays_dense() || site.out_features() > kMostTwoSidedOutputs) continue;
    const auto m = static_cast<double>(site.out_features());
    total += sizeof(float) * m * m;
  }
  return total;
}

}  // namespace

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

bool is_two_sided(const Model& model, const Job& job, bool guided) {
  if (job.recipe.two_sided || job.options.two_sided()) return job.recipe.two_sided;
  return guided && output_hessian_bytes(model) <= most_unasked_backward_bytes(job.options) / 2;
}

std::string estimate_memory(const Model& model, const Calls& first_batch, const Job& job) {
  // Tuning holds a byte of code and a float32 level per weight. Moving the codes adds a float32
  // gradient and its running sum.
  double bytes_per_weight = job.options.bits() / 8;
  if (job.tuning) bytes_per_weight = job.tuning->moves_codes ? 13 : 5;

  double kept = 0;
  double largest_layer = 0;
  double activations = 0;
  for (const auto& [index, call] : first_batch) {
    const Site& site = model.sites[index];
    if (site.stays_dense()) continue;
    const auto m = static_cast<double>(site.out_features());
    const auto n = static_cast<double>(site.in_features());
    kept += m * n * bytes_per_weight;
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
  const double backward = backward_bytes(model, first_batch);
  const bool may_be_guided = !job.guided && backward <= most_unasked_backward_bytes(job.options) &&
                             std::ranges::any_of(model.sites, &Site::is_vocabulary_wide);
  if (is_two_sided(model, job, job.guided.value_or(may_be_guided))) {
    kept += output_hessian_bytes(model);
  }
  const double passing =
      std::max(largest_layer + activations, job.needs_gradients() || may_be_guided ? backward : 0);
  const auto gigabytes = [](double bytes) { return c10::str(std::ceil(bytes / 1e8) / 10, " GB"); };
  const std::string on_device =
      job.device ? c10::str(", and ", gigabytes(largest_layer), " on ", *job.device) : "";
  return c10::str("about ", gigabytes(kept + passing), " of memory beside the model", on_device);
}

}  // namespace quip::model
