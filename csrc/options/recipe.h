// The options, resolved: into a Job for the whole model, and a Recipe for each matrix.
#pragma once

#include <quip/band.h>
#include <quip/options.h>

#include <cstdint>
#include <exception>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/ranks.h"
#include "options/codings.h"

namespace quip {

/// The kind of Kronecker factors in a rotation.
enum class Factors {
  kNone,
  /// Two factors of nearly equal size, uniform over the orthogonal matrices, as in the paper.
  kRandom,
  /// Hadamard and Hartley matrices in sizes that suit the kernels. Their entries have similar
  /// magnitudes, so they spread an outlier evenly. Random signs in the scales randomize them.
  kFlat,
};

/// Where the first pass over the columns takes its feedback from.
enum class Feedback {
  kNone,
  kLdl,
  /// As kLdl, with the columns sorted by the Hessian's diagonal.
  kSortedLdl,
  /// The clamp-safe program.
  kBounded,
};

/// What a value of the option `rounding` stands for.
struct Rounding {
  Feedback feedback = Feedback::kLdl;
  bool stochastic = false;
  int64_t greedy_passes = 0;
  double clamp_slack = 0;
};

/// How to quantize one matrix. A field without a comment means what the option of that name does.
struct Recipe {
  int64_t bits = 0;
  /// Unless empty, the rows have these widths in place of `bits`, and their mean is stored apart.
  /// A vocabulary's rows have much in common: the mean row holds a quarter to half of their energy.
  std::vector<Band> bands;
  Codebook codebook = Codebook::kGrid;
  /// Try the grid on a few rows too, and take it for the matrix if it loses less.
  bool grid_if_better = false;
  Rounding rounding;
  /// Unset to choose it from the layer's inputs.
  std::optional<double> damping;
  /// Damp H before it is rescaled, not after it is rotated.
  bool damp_first = false;
  double range = 0;
  bool min_max = false;
  /// Clamp the weights to the grid before rounding, so that this error is never fed back.
  bool clamp_first = false;
  double drift = 0;
  bool residual = false;
  /// Trust the fits to the drift and to the gradients only as far as their tokens allow.
  bool shrinks_fits = false;
  bool rescale = false;
  /// How far a row's scale makes up for the shrinking that least squares would leave, from 0 to 1.
  double grid_gain_restored = 1;
  double trellis_gain_restored = 1;
  bool rotate = true;
  bool rotate_outputs = false;
  bool balance = false;
  bool centre = false;
  bool permute = false;
  Factors factors = Factors::kFlat;
  /// The option `factors`. 0 leaves the count to the kind of factors.
  int64_t factor_count = 0;
  /// An embedding reads the rows, so their plain error counts as well as the proxy loss.
  bool tied = false;
  bool diagnostics = false;
  bool two_sided = false;
  /// The processes among which the rows are divided.
  Ranks ranks;

  /// For rows of one width. They go on the grid if the codebook lacks that width.
  Recipe at_width(int64_t width) const;
  /// Whether each row has codes and a scale of its own, which bands need.
  bool keeps_rows_apart() const { return !rotate_outputs && range == 0 && !min_max; }
  double gain_restored() const {
    return codebook == Codebook::kGrid ? grid_gain_restored : trellis_gain_restored;
  }
  const Coding& coding() const { return find_coding(codebook, bits); }
  Factors input_factors() const { return rotate ? factors : Factors::kNone; }
  Factors output_factors() const { return rotate_outputs ? factors : Factors::kNone; }
};

/// Tuning ends at whichever limit it reaches first. At least one is set.
struct TuningPlan {
  std::optional<int64_t> steps;
  std::optional<double> seconds;
  bool moves_codes = false;
  /// How many batches serve only the tuning.
  size_t own_batches = 0;
};

/// Everything that follows from the options of one call.
struct Job {
  /// Throws if an option is out of range, or contradicts another.
  explicit Job(Options given);

  /// For the values that need no resolving, such as the seed. `progress` is never null.
  Options options;
  /// The recipe of an ordinary matrix, and of a head that an embedding shares. Neither has a width.
  Recipe recipe;
  Recipe tied_recipe;
  /// Whether the options ask for a total size, and leave the layers' widths open.
  bool has_budget = false;
  /// Unset if that depends on the model.
  std::optional<bool> guided;
  std::optional<TuningPlan> tuning;
  /// The option `device`. Unset if that is the CPU.
  std::optional<at::Device> device;

  /// Does work whose failure must end the job, such as a call of `progress`, even where a fallback
  /// would swallow it. The fallback asks `require_unfailed` first, which throws that failure again.
  void without_fallback(const std::function<void()>& work) const;
  void require_unfailed() const;

  Recipe recipe_for(int64_t bits, bool tied) const;
  /// The head's width, or the one whose bytes it is allowed.
  int64_t head_bits() const;
  bool needs_gradients() const {
    return has_budget || tuning || recipe.two_sided || guided == true;
  }
  /// How many of `batch_count` batches only judge the result.
  size_t held_out(size_t batch_count) const;
  /// A text that differs between any two jobs that would round a model differently.
  std::string describe() const;

 private:
  std::shared_ptr<std::exception_ptr> failure_ = std::make_shared<std::exception_ptr>();
};

/// One recipe of the options' job.
Recipe resolve(const Options& options, int64_t bits, bool tied = false);

/// The recipe for a matrix quantized on its own. Refuses the options that need a whole model.
Recipe resolve_alone(const Options& options);

}  // namespace quip
