#include "model/job/estimate.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <chrono>
#include <cmath>
#include <limits>

#include "base/exact_math.h"
#include "kernels/layout.h"
#include "model/tuning/distill.h"
#include "options/recipe.h"

namespace quip::model {
namespace {

/// Of a float32 matrix product. The fastest of a few counts, as any one may be interrupted.
double operations_per_second(at::Device device) {
  const ExactMath exact;
  const int64_t size = device.is_cpu() ? 512 : 4096;
  const at::Tensor matrix = at::ones({size, size}, at::dtype(at::kFloat).device(device));
  double seconds = std::numeric_limits<double>::infinity();
  for (int attempt = 0; attempt < 5; ++attempt) {
    const auto start = std::chrono::steady_clock::now();
    at::mm(matrix, matrix)[0][0].item<float>();
    const std::chrono::duration<double> time = std::chrono::steady_clock::now() - start;
    seconds = std::min(seconds, time.count());
  }
  return 2 * std::pow(size, 3) / seconds;
}

std::string as_duration(double seconds) {
  if (seconds < 100) return c10::str(std::ceil(seconds), " s");
  if (seconds < 6000) return c10::str(std::round(seconds / 60), " min");
  return c10::str(std::round(seconds / 360) / 10, " h");
}

}  // namespace

std::string estimate(const Model& model, const FirstBatch& batch, const Options& options) {
  const Recipe recipe = resolve(options, kernels::kMinBits);
  const auto batches = static_cast<double>(model.batch_count);
  const auto ranks = static_cast<double>(model.ranks.size());
  const bool best = options.recipe() == "best";
  const bool drift = recipe.drift > 0;

  // The weights of the terms are counts of the method's products and copies, and cover the slower
  // steps between them too.
  double operations = 0;
  double kept_bytes = 0;
  double layer_bytes = 0;
  double activation_bytes = 0;
  at::Device device = at::kCPU;
  for (const auto& [site, input] : batch.inputs) {
    if (!model.sites[site].dense_reason.empty()) continue;
    device = model.sites[site].weight.device();
    const auto m = static_cast<double>(model.sites[site].weight.size(0));
    const auto n = static_cast<double>(model.sites[site].weight.size(1));
    const double tokens = batches * static_cast<double>(input.tokens);
    if (!input.is_shared) operations += (drift ? 3 : 1) * tokens * n * n;
    operations += 3 * n * n * n + ((drift ? 6 : 1) + 4 + 5 / ranks) * m * n * n + 8000 * m * n;
    kept_bytes += m * n * (best ? 5 : options.bits() / 8) + (best ? 4 * m * std::min(m, n) : 0);
    layer_bytes = std::max(layer_bytes, sizeof(float) * (7 * n * n + 4 * m * n));
    activation_bytes =
        std::max(activation_bytes, 4 * tokens * n * static_cast<double>(input.element_size));
  }
  if (const auto& limit = options.activation_bytes()) {
    activation_bytes = std::min(activation_bytes, static_cast<double>(*limit));
  }

  // A batch runs in the survey, and twice in lockstep, once through the faster quantized layers.
  double seconds = 2.6 * batches * batch.seconds + operations / operations_per_second(device);
  const double step_seconds = 3 * batch.seconds;
  if (Job(options).has_budget) seconds = 2 * seconds + batches * step_seconds;
  if (best) seconds += batches * step_seconds + tuning::expected_seconds(options, step_seconds);

  const double gigabytes = (kept_bytes + layer_bytes + activation_bytes) / 1e9;
  return c10::str("about ", as_duration(seconds), ", and ", std::ceil(10 * gigabytes) / 10,
                  " GB of memory beside the model");
}

}  // namespace quip::model
