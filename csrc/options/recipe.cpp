#include "options/recipe.h"

#include <c10/util/Exception.h>

#include <algorithm>
#include <cmath>
#include <iomanip>
#include <sstream>
#include <type_traits>

#include "options/codings.h"
#include "options/json.h"
#include "options/table.h"

namespace quip {
namespace {

const Recipe kPaper = {.damping = 0.01,
                       .damp_first = true,
                       .range = 2.4,
                       .clamp_first = true,
                       .rescale = true,
                       .rotate_outputs = true,
                       .permute = true,
                       .factors = Factors::kRandom};

// docs/method.md gives the reasons for these.
const Recipe kDefault = {.codebook = Codebook::kTrellis,
                         .drift = 1,
                         .shrinks_fits = true,
                         .rescale = true,
                         .trellis_gain_restored = 0.4,
                         .balance = true,
                         .centre = true};

// Outputs stay unrotated, or a lookup would have to undo a rotation over the whole vocabulary.
// Least-squares scales would lower the logits of rare tokens, whose bands are narrow, against the
// rest.
const Recipe kTied = {.grid_gain_restored = 0, .centre = true, .tied = true};

/// What a value of the option `recipe` stands for.
struct Preset {
  Recipe recipe;
  /// Whether gradients guide the rounding of a language model.
  bool is_guided = true;
  /// Whether gradients guide the rounding of any model, and then tune its result.
  bool tunes = false;
};

Preset named_preset(const std::string& name) {
  if (name == "default") return {kDefault};
  if (name == "paper") return {.recipe = kPaper, .is_guided = false};
  if (name == "best") return {.recipe = kDefault, .tunes = true};
  TORCH_CHECK_VALUE(false, "quip: recipe must be 'default', 'paper' or 'best', got '", name, "'");
}

constexpr int64_t kTuningSteps = 100;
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
void check_range(const OptionRow& row, const T& value) {
  if constexpr (std::is_arithmetic_v<T>) {
    if (!row.range) return;
    const auto [lowest, highest] = *row.range;
    TORCH_CHECK_VALUE(value >= lowest && value <= highest, "quip: ", row.name, " must be from ",
                      lowest, " to ", highest, ", got ", value);
  }
}

template <typename T>
void check_range(const OptionRow& row, const std::optional<T>& value) {
  if (value) check_range(row, *value);
}

/// Checks each option on its own.
void check_values(const Options& options) {
  for_each_option(options,
                  [](const OptionRow& row, const auto& field) { check_range(row, field); });
  const double bits = options.bits();
  const bool is_budget = bits != std::floor(bits);
  TORCH_CHECK_VALUE(bits >= kMinBits && bits <= kMaxBits &&
                        (is_budget || has_width(Codebook::kGrid, static_cast<int64_t>(bits))),
                    "quip: bits must be 2, 3, 4, 6 or 8, got ", bits,
                    "; a budget may also be a fraction between those");
  TORCH_CHECK_VALUE(options.layers() == "linear" || options.layers() == "all",
                    "quip: layers must be 'linear' or 'all', got '", options.layers(), "'");
  if (options.head_bits() != 0) check_bits(options.head_bits(), "head_bits, unless 0,");
  for (const auto& [pattern, width] : options.layer_bits()) {
    check_bits(width, c10::str("layer_bits of '", pattern, "'").c_str());
  }
  TORCH_CHECK_VALUE(options.work_folder() != "",
                    "quip: work_folder must be a path, got an empty one");
}

std::optional<at::Device> resolve_device(const Options& options) {
  const std::optional<std::string>& name = options.device();
  if (!name) return std::nullopt;
  try {
    const at::Device device(*name);
    return device.is_cpu() ? std::nullopt : std::optional(device);
  } catch (const c10::Error&) {
    TORCH_CHECK_VALUE(false, "quip: device must be a name such as 'cuda' or 'cuda:1', got '", *name,
                      "'");
  }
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

/// Under processing="baseline", takes incoherence processing out of the recipe.
Recipe resolve_processing(Recipe recipe, const Options& options) {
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

/// An option that is about the grid chooses it, unless `codebook` says otherwise. The trellis is
/// refused only if that option also asks for something that it cannot do.
Recipe resolve_codebook(Recipe recipe, const Options& options) {
  struct GridOption {
    const char* name;
    bool is_given;
    bool needs_grid;
  };
  const bool baseline = options.processing() == "baseline";
  const GridOption grid_options[] = {
      {"a rounding other than 'ldlq'", options.rounding().has_value(),
       options.rounding().value_or("ldlq") != "ldlq"},
      {"range", options.range().has_value(), options.range().value_or(0) != 0},
      {"min_max", options.min_max().has_value(), options.min_max() == true},
      {"processing='baseline'", baseline, baseline},
      {"rotate=false", options.rotate() == false, options.rotate() == false},
      {"tune_codes", options.tune_codes() == true, options.tune_codes() == true}};

  if (const std::string name = options.codebook().value_or("auto"); name != "auto") {
    recipe.codebook = named_codebook(name);
    const auto bits = static_cast<int64_t>(options.bits());
    if (options.bits() == static_cast<double>(bits))
      find_coding(recipe.codebook, bits, c10::str("bits of codebook '", name, "'").c_str());
  } else if (std::ranges::any_of(grid_options, &GridOption::is_given)) {
    recipe.codebook = Codebook::kGrid;
  } else {
    recipe.grid_if_better = recipe.codebook != Codebook::kGrid;
  }
  if (recipe.codebook == Codebook::kGrid) return recipe;
  for (const GridOption& option : grid_options) {
    refuse(option.needs_grid, option.name, "codebook='trellis'; it is for 'grid'");
  }
  recipe.range = 0;
  recipe.clamp_first = false;
  return recipe;
}

/// The preset's recipe, with each option that is set in place of the preset's choice.
Recipe resolve_recipe(const Preset& preset, const Options& options) {
  Recipe recipe = resolve_processing(resolve_codebook(preset.recipe, options), options);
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
  recipe.two_sided = options.two_sided().value_or(preset.tunes);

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

std::optional<TuningPlan> resolve_tuning(const Preset& preset, bool has_budget,
                                         const Options& options) {
  if (preset.tunes) {
    refuse(options.held_out() == 0, "held_out=0", "recipe='best', which needs some to judge");
    TuningPlan plan{options.tune_steps(), options.tune_seconds(),
                    options.tune_codes().value_or(false),
                    static_cast<size_t>(options.tune_batches().value_or(0))};
    if (!plan.steps && !plan.seconds) plan.steps = kTuningSteps;
    return plan;
  }
  const std::string untuned = c10::str("recipe='", options.recipe(), "'; it is for 'best'");
  refuse(options.tune_codes() == true, "tune_codes", untuned);
  refuse(options.tune_steps().has_value(), "tune_steps", untuned);
  refuse(options.tune_seconds().has_value(), "tune_seconds", untuned);
  refuse(options.tune_batches() > 0, "tune_batches", untuned);
  const bool judges = has_budget || options.guided() == true || options.two_sided() == true ||
                      options.held_out() > 0;
  refuse(options.loss() && !judges, "loss", untuned + ", a budget or held_out");
  return std::nullopt;
}

/// Prints the fields that bear on the codes. A new field fails to compile until it is bound here.
void print_recipe(std::ostream& text, const Recipe& recipe) {
  const auto print = [&](auto... field) { ((text << ' ' << static_cast<double>(field)), ...); };
  const auto& [bits, bands, codebook, grid_if_better, rounding, damping, damp_first, range, min_max,
               clamp_first, drift, residual, shrinks_fits, rescale, grid_gain_restored,
               trellis_gain_restored, rotate, rotate_outputs, balance, centre, permute, factors,
               factor_count, tied, diagnostics, two_sided, ranks] = recipe;
  const auto& [feedback, stochastic, greedy_passes, clamp_slack] = rounding;
  print(codebook, grid_if_better, feedback, stochastic, greedy_passes, clamp_slack,
        damping.value_or(-1), damp_first, range, min_max, clamp_first, drift, residual,
        shrinks_fits, rescale, rotate, rotate_outputs, balance, centre, permute, factors,
        factor_count, tied, two_sided, grid_gain_restored, trellis_gain_restored);
}

}  // namespace

Recipe Recipe::at_width(int64_t width) const {
  Recipe result = *this;
  result.bits = width;
  if (!has_width(codebook, width)) {
    result.codebook = Codebook::kGrid;
    result.grid_if_better = false;
  }
  return result;
}

Job::Job(Options given) : options(std::move(given)) {
  check_values(options);
  if (!options.progress()) options.progress([](const Progress&) {});
  const Preset preset = named_preset(options.recipe());
  recipe = resolve_recipe(preset, options);
  tied_recipe = kTied;
  tied_recipe.codebook = recipe.codebook;
  tied_recipe.grid_if_better = recipe.grid_if_better;
  has_budget = options.size() || options.bits() != std::floor(options.bits());
  tuning = resolve_tuning(preset, has_budget, options);
  device = resolve_device(options);
  guided = options.guided();
  if (!guided && !preset.is_guided) guided = false;

  refuse(options.size() && options.bits() != Options().bits(), "size",
         c10::str("bits=", options.bits(), "; each is a budget"));
  refuse(options.work_folder() && options.diagnostics(), "diagnostics",
         "work_folder, which does not keep them");
  refuse(options.collective() && tuning, "recipe='best'", "several processes, which cannot tune");
}

void Job::without_fallback(const std::function<void()>& work) const {
  require_unfailed();
  try {
    work();
  } catch (...) {
    *failure_ = std::current_exception();
    throw;
  }
}

void Job::require_unfailed() const {
  if (*failure_) std::rethrow_exception(*failure_);
}

Recipe Job::recipe_for(int64_t bits, bool tied) const {
  Recipe result = tied ? tied_recipe : recipe;
  result.bits = bits;
  result.ranks = {options.collective().get()};
  result.diagnostics = options.diagnostics();
  return result;
}

int64_t Job::head_bits() const {
  if (options.head_bits() != 0) return options.head_bits();
  return options.bits() >= 8 ? 8 : options.bits() >= 6 ? 6 : 4;
}

size_t Job::held_out(size_t batch_count) const {
  constexpr size_t kOneIn = 8;
  if (!tuning) return options.held_out().value_or(0);
  const size_t others = batch_count - std::min(batch_count, tuning->own_batches);
  return options.held_out().value_or(std::max<size_t>(1, others / kOneIn));
}

std::string Job::describe() const {
  // The options alone would miss a default that changed between two versions.
  std::ostringstream text;
  text << std::setprecision(17) << rounding_options_as_json(options) << has_budget
       << tuning.has_value();
  print_recipe(text, recipe);
  print_recipe(text, tied_recipe);
  return text.str();
}

void Options::validate() const { const Job job(*this); }

Recipe resolve(const Options& options, int64_t bits, bool tied) {
  return Job(options).recipe_for(bits, tied);
}

Recipe resolve_alone(const Options& options) {
  const Job job(options);
  const std::string alone = "one layer alone; quantize a whole model";
  refuse(job.tuning.has_value(), "recipe='best'", alone);
  refuse(job.has_budget, "a budget in bits or size", alone);
  refuse(options.guided() == true, "guided", alone);
  refuse(options.two_sided() == true, "two_sided", alone);
  refuse(options.held_out() > 0, "held_out", alone);
  refuse(options.work_folder().has_value(), "work_folder", alone);
  refuse(options.device().has_value(), "device", alone);
  refuse(options.collective() != nullptr, "collective", alone);
  return job.recipe_for(static_cast<int64_t>(options.bits()), /*tied=*/false);
}

}  // namespace quip
