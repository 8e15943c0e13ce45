#include "options/recipe.h"

#include <c10/util/Exception.h>

#include <cmath>

#include "kernels/layer.h"
#include "kernels/layout.h"
#include "options/codings.h"

namespace quip {
namespace {

constexpr Recipe kPaper = {.damping = 0.01,
                           .damp_first = true,
                           .range = 2.4,
                           .clamp_first = true,
                           .rescale = true,
                           .rotate_outputs = true,
                           .permute = true,
                           .factors = Factors::kRandom};

// docs/results.md has the measurements behind these.
constexpr Recipe kDefault = {
    .drift = 1, .rescale = true, .variance_power = 0.5, .balance = true, .centre = true};

// Outputs stay unrotated, or a lookup would have to undo a rotation over the whole vocabulary.
constexpr Recipe kTied = {.centre = true, .tied = true};

const Recipe& named_recipe(const std::string& name) {
  TORCH_CHECK_VALUE(name == "default" || name == "paper" || name == "best",
                    "quip: recipe must be 'default', 'paper' or 'best', got '", name, "'");
  return name == "paper" ? kPaper : kDefault;
}

constexpr int64_t kGreedyPasses = 10;
constexpr double kClampSlack = 0.5;

constexpr std::pair<const char*, Rounding> kRoundings[] = {
    {"ldlq", {}},
    {"nearest", {.feedback = Feedback::kNone}},
    {"stochastic", {.feedback = Feedback::kNone, .stochastic = true}},
    {"ldlq_stochastic", {.stochastic = true}},
    {"greedy", {.feedback = Feedback::kNone, .greedy_passes = kGreedyPasses}},
    {"ldlq_greedy", {.greedy_passes = kGreedyPasses}},
    {"ldlq_rg", {.feedback = Feedback::kSortedLdl, .greedy_passes = kGreedyPasses}},
    {"clamp_safe", {.feedback = Feedback::kBounded, .clamp_slack = kClampSlack}},
    {"clamp_safe_stochastic",
     {.feedback = Feedback::kBounded, .stochastic = true, .clamp_slack = kClampSlack}},
};

Rounding named_rounding(const std::string& name) {
  std::string names;
  for (const auto& [known, method] : kRoundings) {
    if (name == known) return method;
    names += c10::str("'", known, "', ");
  }
  TORCH_CHECK_VALUE(false, "quip: rounding must be one of ", names, "got '", name, "'");
}

template <typename T>
void check_between(const std::optional<T>& value, const char* name, double lowest, double highest) {
  if (!value.has_value()) return;
  TORCH_CHECK_VALUE(*value >= lowest && *value <= highest, "quip: ", name, " must be from ", lowest,
                    " to ", highest, ", got ", *value);
}

void refuse(bool conflict, const char* option, const std::string& other) {
  TORCH_CHECK_VALUE(!conflict, "quip: ", option, " makes no sense with ", other);
}

Rounding resolve_rounding(const Options& options) {
  const std::string name = options.rounding().value_or("ldlq");
  Rounding method = named_rounding(name);
  refuse(options.greedy_passes() && method.greedy_passes == 0, "greedy_passes",
         c10::str("rounding='", name, "'; it is for 'greedy', 'ldlq_greedy' and 'ldlq_rg'"));
  refuse(options.clamp_slack() && method.feedback != Feedback::kBounded, "clamp_slack",
         c10::str("rounding='", name, "'; it is for 'clamp_safe' and 'clamp_safe_stochastic'"));
  method.greedy_passes = options.greedy_passes().value_or(method.greedy_passes);
  method.clamp_slack = options.clamp_slack().value_or(method.clamp_slack);
  return method;
}

/// The named recipe, without the steps that the baseline lacks.
Recipe recipe_under_processing(const Options& options) {
  Recipe recipe = named_recipe(options.recipe());
  const std::string processing = options.processing().value_or("incoherence");
  if (processing == "incoherence") return recipe;
  TORCH_CHECK_VALUE(processing == "baseline",
                    "quip: processing must be 'incoherence' or 'baseline', got '", processing, "'");
  const std::string baseline = "processing='baseline'; it belongs to 'incoherence'";
  refuse(options.rescale() == true, "rescale", baseline);
  refuse(options.rotate() == true, "rotate", baseline);
  refuse(options.rotate_outputs() == true, "rotate_outputs", baseline);
  refuse(options.permute() == true, "permute", baseline);
  refuse(options.balance() == true, "balance", baseline);
  refuse(options.factors().has_value(), "factors", baseline);
  refuse(options.range().has_value(), "range", baseline);
  refuse(options.min_max() == false, "min_max=false", baseline);
  recipe.rescale = recipe.rotate = recipe.rotate_outputs = false;
  recipe.min_max = true;
  return recipe;
}

/// Throws where options contradict each other.
Recipe resolve_overrides(const Options& options) {
  Recipe recipe = recipe_under_processing(options);
  recipe.rounding = resolve_rounding(options);
  if (options.damping()) recipe.damping = options.damping();
  recipe.range = options.range().value_or(recipe.range);
  recipe.min_max = options.min_max().value_or(recipe.min_max);
  recipe.drift = options.drift().value_or(recipe.drift);
  refuse(recipe.drift == 0 && options.residual() == true, "residual", "drift=0");
  recipe.residual = recipe.drift > 0 && options.residual().value_or(true);
  recipe.rescale = options.rescale().value_or(recipe.rescale);
  recipe.rotate = options.rotate().value_or(recipe.rotate);
  recipe.rotate_outputs = options.rotate_outputs().value_or(recipe.rotate_outputs);
  recipe.factor_count = options.factors().value_or(recipe.factor_count);
  recipe.centre = options.centre().value_or(recipe.centre);
  recipe.permute = options.permute().value_or(recipe.permute);

  const bool best = options.recipe() == "best";
  const std::string untuned = c10::str("recipe='", options.recipe(), "'; it is for 'best'");
  refuse(!best && options.two_sided() == true, "two_sided", untuned);
  refuse(!best && options.tune_codes() == true, "tune_codes", untuned);
  refuse(!best && options.tune_steps(), "tune_steps", untuned);
  refuse(!best && options.tune_seconds(), "tune_seconds", untuned);
  refuse(best && options.held_out() == 0, "held_out=0", "recipe='best', which needs some to judge");
  const bool judges = best || is_budget(options) || options.held_out() > 0;
  refuse(options.loss() && !judges, "loss", untuned + ", a budget or held_out");
  recipe.two_sided = options.two_sided().value_or(best);

  refuse(recipe.min_max && options.range(), "range", "min_max=true, which sets each row's range");
  recipe.clamp_first = recipe.clamp_first && !recipe.min_max;

  const bool unrotated = !recipe.rotate && !recipe.rotate_outputs;
  const std::string no_rotation = "rotate=false and rotate_outputs=false";
  refuse(unrotated && options.permute() == true, "permute", no_rotation);
  refuse(unrotated && options.factors(), "factors", no_rotation);

  // Unrotated rows that each have their own scale are balanced already.
  const bool share_error = recipe.rotate_outputs || (recipe.range != 0 && !recipe.min_max);
  refuse(!share_error && options.balance() == true, "balance",
         "rotate_outputs=false and a scale for each row (range=0 or min_max=true)");
  recipe.balance = share_error && options.balance().value_or(recipe.balance);
  return recipe;
}

}  // namespace

void Options::validate() const {
  TORCH_CHECK_VALUE(bits() >= kernels::kMinBits && bits() <= kernels::kMaxBits,
                    "quip: bits must be 2, 3 or 4, got ", bits(),
                    "; a budget may also lie between those");
  refuse(size() && bits() != Options().bits(), "size",
         c10::str("bits=", bits(), "; each is a budget"));
  check_between(size(), "size", 1, 1e15);
  check_between(activation_bytes(), "activation_bytes", 0, 1e18);
  TORCH_CHECK_VALUE(work_folder() != "", "quip: work_folder must be a path, got an empty one");
  refuse(work_folder() && diagnostics(), "diagnostics", "work_folder, which does not keep them");
  refuse(collective() && (recipe() == "best" || is_budget(*this)), "recipe='best' or a budget",
         "several processes, which share no gradients");
  check_between(held_out(), "held_out", 0, 1e9);
  check_between(tune_steps(), "tune_steps", 0, 1e9);
  check_between(tune_seconds(), "tune_seconds", 0, 1e9);
  check_bits(head_bits(), "head_bits");
  for (const auto& [pattern, width] : layer_bits()) {
    check_bits(width, c10::str("layer_bits of '", pattern, "'").c_str());
  }
  check_between(damping(), "damping", 0, 100);
  check_between(range(), "range", 0, 100);
  check_between(drift(), "drift", 0, 1);
  check_between(greedy_passes(), "greedy_passes", 1, 1000);
  check_between(clamp_slack(), "clamp_slack", 0.001, 1e6);
  check_between(factors(), "factors", 2, kernels::kMaxFactors);
  resolve_overrides(*this);
}

bool is_budget(const Options& options) {
  return options.size() || options.bits() != std::floor(options.bits());
}

Recipe resolve(const Options& options, int64_t bits, bool tied) {
  Recipe recipe = tied ? kTied : resolve_overrides(options);
  recipe.bits = bits;
  recipe.ranks = {options.collective().get()};
  recipe.diagnostics = options.diagnostics();
  return recipe;
}

Recipe resolve_alone(const Options& options) {
  options.validate();
  const std::string alone = "one layer alone; quantize a whole model";
  refuse(options.recipe() == "best", "recipe='best'", alone);
  refuse(is_budget(options), "a budget in bits or size", alone);
  refuse(options.held_out() > 0, "held_out", alone);
  refuse(options.work_folder().has_value(), "work_folder", alone);
  refuse(options.collective() != nullptr, "collective", alone);
  return resolve(options, static_cast<int64_t>(options.bits()));
}

}  // namespace quip
