#include "model/tuning/sensitivity.h"

#include <ATen/ATen.h>

#include "base/exact_math.h"
#include "base/heap.h"
#include "base/message.h"
#include "model/tuning/taps.h"

namespace quip::model::tuning {

void require_gradient(const Model& model, const Objective& objective) {
  bool found = false;
  std::string cause =
      "the result does not depend on them, or is detached or made under no_grad, or "
      "its gradient is not finite";
  const auto look = [&](const Tap&, const at::Tensor& gradient) {
    found = found || (all_finite(gradient) && gradient.ne(0).any().item<bool>());
  };
  try {
    by_blocks_if_possible(model, [&](bool by_blocks) {
      Taps(model, look, {.by_blocks = by_blocks}).backpropagate(0, objective, /*seed=*/0);
    });
  } catch (const c10::ValueError&) {
    throw;
  } catch (const c10::Error& error) {
    if (is_lack_of_memory(error)) throw;
    cause = first_line(message_of(error));
  }
  TORCH_CHECK_VALUE(
      model.ranks.any(found),
      "quip: guided, recipe 'best' and size budgets must have a gradient from the forward's "
      "result to its linear layers, got none: ",
      cause);
}

std::vector<double> costs(const Model& model, const Objective& objective, const States& states,
                          const std::vector<size_t>& batches, const Job& job) {
  std::vector<double> sums;
  const auto add = [&](const Tap& tap, const at::Tensor& slopes) {
    sums[tap.use.site] +=
        slopes.square().sum().item<double>() / (2 * static_cast<double>(batches.size()));
  };
  by_blocks_if_possible(model, [&](bool by_blocks) {
    sums.assign(states.size(), 0);
    Taps taps(model, add, {.by_blocks = by_blocks, .states = &states});
    const auto total = static_cast<int64_t>(batches.size());
    for (int64_t done = 0; done <= total; ++done) {
      job.without_fallback([&] { job.options.progress()({"gradients", done, total, {}}); });
      release_free_memory();
      if (done < total) taps.backpropagate(batches[done], objective, job.options.seed());
    }
  });
  return sums;
}

}  // namespace quip::model::tuning
