// The one table of options. The JSON reader, the command's flags, the operators' schemas, the range
// checks and the work folder's checksum are all loops over it.
#pragma once

#include <quip/options.h>

#include <optional>
#include <utility>

#include "kernels/layer.h"

namespace quip {

/// What an option bears on. A work folder is refused if any option outside kRun has changed.
enum class Scope {
  /// The rounding of one matrix. The operators take these three by position.
  kPositional,
  /// The rounding of one matrix. The operators take it by keyword, so its field is a std::optional.
  kLayer,
  /// The rounding of a whole model.
  kModel,
  /// Only how the job runs, or what follows the rounding.
  kRun,
};

struct OptionRow {
  const char* name;
  Scope scope;
  const char* help;
  /// The lowest and the highest value of a number.
  std::optional<std::pair<double, double>> range;
  const char* short_flag = nullptr;
};

/// Calls `visit(row, field)` for each option that is a plain value. `options` may be const.
template <typename AnyOptions, typename Visit>
void for_each_option(AnyOptions& options, const Visit& visit) {
  using enum Scope;
  using Range = std::pair<double, double>;
  const auto row = [&](auto& field, const OptionRow& option) { visit(option, field); };

  row(options.bits(), {"bits", kPositional, "Bits per weight; a fraction is a budget", {}, "-b"});
  row(options.recipe(), {"recipe", kPositional, "default, paper or best"});
  row(options.seed(), {"seed", kPositional, "Seeds the rotations and stochastic rounding"});

  row(options.size(), {"size", kModel, "A budget in bytes for the layers", Range(1, 1e15)});
  row(options.layers(),
      {"layers", kModel, "linear, or all to add embeddings, convolutions and recurrent layers"});
  row(options.head_bits(), {"head_bits", kModel, "Bits of the head and embeddings; 0 chooses"});
  row(options.layer_bits(), {"layer_bits", kModel, "Give layers their own width; repeatable"});
  row(options.skip(), {"skip", kModel, "Leave layers dense whose name matches; repeatable"});
  row(options.held_out(), {"held_out", kModel, "Final batches that only judge", Range(0, 1e9)});
  row(options.drift(), {"drift", kModel, "Share of earlier layers' error to cancel", Range(0, 1)});
  row(options.residual(), {"residual", kModel, "Also cancel the error in a residual stream"});
  row(options.guided(), {"guided", kModel, "Let gradients weigh tokens and choose widths"});
  row(options.tune_batches(),
      {"tune_batches", kRun, "For best: batches that only tune", Range(0, 1e9)});
  row(options.two_sided(), {"two_sided", kModel, "Weigh outputs by their gradients"});

  row(options.tune_codes(), {"tune_codes", kRun, "For best: tune codes as well as scales"});
  row(options.tune_steps(), {"tune_steps", kRun, "For best: most tuning steps", Range(0, 1e9)});
  row(options.tune_seconds(), {"tune_seconds", kRun, "For best: most tuning time", Range(0, 1e9)});
  row(options.work_folder(), {"work_folder", kRun, "Keep finished layers here, and resume"});
  row(options.activation_bytes(),
      {"activation_bytes", kRun, "Move activations past this size to disk", Range(0, 1e18)});
  row(options.device(), {"device", kRun, "Do one layer's work at a time there, as on cuda"});
  row(options.diagnostics(),
      {"diagnostics", kRun, "Report each layer's proxy loss, incoherence and spectrum"});

  // Saved programs pass an operator's keywords by position, so a new kLayer option goes last.
  row(options.rounding(),
      {"rounding", kLayer,
       "ldlq, nearest, stochastic, ldlq_stochastic, greedy, ldlq_greedy, ldlq_rg, clamp_safe or "
       "clamp_safe_stochastic"});
  row(options.greedy_passes(),
      {"greedy_passes", kLayer, "The most passes of greedy rounding", Range(1, 1000)});
  row(options.clamp_slack(),
      {"clamp_slack", kLayer, "Clamp-safe rounding's bound on the feedback", Range(0.001, 1e6)});
  row(options.processing(), {"processing", kLayer, "incoherence or baseline"});
  row(options.damping(),
      {"damping", kLayer, "Share of the Hessian's mean diagonal to add", Range(0, 100)});
  row(options.range(),
      {"range", kLayer, "Largest level over the weights' rms; 0 searches", Range(0, 100)});
  row(options.min_max(), {"min_max", kLayer, "Span each row's grid from minimum to maximum"});
  row(options.rescale(), {"rescale", kLayer, "Scale inputs by their importance"});
  row(options.rotate(), {"rotate", kLayer, "Rotate the inputs"});
  row(options.rotate_outputs(), {"rotate_outputs", kLayer, "Rotate the outputs"});
  row(options.factors(),
      {"factors", kLayer, "Kronecker factors per rotation", Range(2, kernels::kMaxFactors)});
  row(options.balance(), {"balance", kLayer, "Scale outputs by their size"});
  row(options.centre(), {"centre", kLayer, "Give the direction of the mean input exactly"});
  row(options.permute(), {"permute", kLayer, "Permute before rotating"});
  row(options.codebook(), {"codebook", kLayer, "auto, trellis or grid"});
}

}  // namespace quip
