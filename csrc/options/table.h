// The options that override a recipe. The command's flags, the operators' keyword arguments and the
// JSON reader are all made from these lists.
#pragma once

#include <quip/options.h>

namespace quip {

/// Calls `visit(name, value, help)` for each. `value` is a std::optional of bool, int64_t, double
/// or std::string, within `options`.
template <typename Visit>
void for_each_layer_override(Options& options, Visit&& visit) {
  visit("rounding", options.rounding(),
        "ldlq, nearest, stochastic, ldlq_stochastic, greedy, ldlq_greedy, ldlq_rg, clamp_safe or "
        "clamp_safe_stochastic");
  visit("greedy_passes", options.greedy_passes(), "The most passes of greedy rounding");
  visit("clamp_slack", options.clamp_slack(), "Clamp-safe rounding's bound on the feedback");
  visit("processing", options.processing(), "incoherence or baseline");
  visit("damping", options.damping(), "Share of the Hessian's mean diagonal to add");
  visit("range", options.range(), "Largest level over the weights' rms; 0 searches");
  visit("min_max", options.min_max(), "Span each row's grid from its minimum to its maximum");
  visit("rescale", options.rescale(), "Scale inputs by their importance");
  visit("rotate", options.rotate(), "Rotate the inputs");
  visit("rotate_outputs", options.rotate_outputs(), "Rotate the outputs");
  visit("factors", options.factors(), "Kronecker factors in a rotation: 2, 3 or 4");
  visit("balance", options.balance(), "Scale outputs by their size");
  visit("centre", options.centre(), "Subtract the mean input");
  visit("permute", options.permute(), "Permute before rotating");
}

/// The same, and those that only a whole model has.
template <typename Visit>
void for_each_override(Options& options, Visit&& visit) {
  for_each_layer_override(options, visit);
  visit("held_out", options.held_out(), "How many of the last batches only judge the result");
  visit("drift", options.drift(), "Share of earlier layers' error to cancel");
  visit("residual", options.residual(), "Also cancel the error in a residual stream");
  visit("two_sided", options.two_sided(), "For best: weigh the outputs by their gradients");
  visit("tune_codes", options.tune_codes(), "For best: tune the codes too, in the second half");
  visit("tune_steps", options.tune_steps(), "For best: the most batches to tune on");
  visit("tune_seconds", options.tune_seconds(), "For best: the most time to tune for");
}

}  // namespace quip
