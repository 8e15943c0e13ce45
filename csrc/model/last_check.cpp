#include "model/last_check.h"

#include <ATen/ATen.h>

#include <cmath>
#include <limits>

#include "base/exact_math.h"
#include "base/message.h"
#include "base/modes.h"
#include "model/sites/probe.h"

namespace quip::model {
namespace {

/// Far above the kernels' own noise, and about the error of one layer at 4 bits.
constexpr double kTolerance = 0.1;

void refuse_if(bool holds, const std::string& fault) {
  TORCH_CHECK(!holds, "quip: the model must work with its layers quantized, got one that then ",
              fault,
              "; it is dense again. If its code depends on a layer's class or parameters, leave "
              "that layer out with skip");
}

/// Evenly spaced values of the result, since a language model's logits can take gigabytes.
at::Tensor sample_of(const std::function<at::Tensor()>& run) {
  constexpr int64_t kMostValues = 1 << 20;
  const auto restore_random_state = keep_global_random_state();
  const at::NoGradGuard no_gradients;
  at::Tensor result;
  try {
    result = run();
  } catch (const std::exception& error) {
    if (is_lack_of_memory(error) || is_interrupt(error)) throw;
    refuse_if(true,
              c10::str("fails on batch 0 (", without_prefix(first_line(message_of(error))), ")"));
  }
  if (!result.defined() || !result.is_floating_point() || result.is_nested() ||
      result.layout() != at::kStrided)
    return {};
  return result.flatten()
      .slice(0, 0, result.numel(), result.numel() / kMostValues + 1)
      .cpu()
      .to(at::kDouble, /*non_blocking=*/false, /*copy=*/true);
}

/// Relative to `expected`, and infinite if they differ in size or in what is finite.
double distance(const at::Tensor& actual, const at::Tensor& expected) {
  const at::Tensor finite = expected.isfinite();
  if (!actual.defined() || !actual.isfinite().equal(finite))
    return std::numeric_limits<double>::infinity();
  const auto difference = (actual - expected).masked_select(finite).norm().item<double>();
  return difference == 0 ? 0 : difference / expected.masked_select(finite).norm().item<double>();
}

}  // namespace

LastCheck::LastCheck(const Model& model, const States& states) {
  const auto run_on = [&](const States* given) {
    return sample_of([&] { return Probe(model, given).run(0); });
  };
  const at::Tensor first = run_on(&states);
  if (!first.defined()) return;
  refuse_if(!all_finite(first) && all_finite(run_on(nullptr)),
            "gives infinities or NaNs on batch 0");
  if (distance(run_on(&states), first) <= kTolerance / 10) predicted_ = first;
}

void LastCheck::verify(const std::function<at::Tensor()>& run) const {
  const at::Tensor actual = sample_of(run);
  if (!predicted_.defined()) return;
  const double error = distance(actual, predicted_);
  refuse_if(error > kTolerance,
            c10::str("differs ",
                     std::isinf(error) ? "in shape or in being finite"
                                       : c10::str("by ", std::round(100 * error), "%"),
                     " from what its codes should give"));
}

}  // namespace quip::model
