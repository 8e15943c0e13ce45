// The options, resolved for one matrix.
#pragma once

#include <quip/options.h>

#include <cstdint>
#include <optional>

#include "base/ranks.h"
#include "options/codings.h"

namespace quip {

/// The kind of Kronecker factors in a rotation.
enum class Factors {
  kNone,
  /// Two factors of nearly equal size, uniform over the orthogonal matrices, as in the paper.
  kRandom,
  /// Hadamard and Hartley matrices in sizes that suit the kernels. Their entries are all about as
  /// large, so they spread an outlier evenly. The randomness comes from signs in the scales.
  kFlat,
};

/// Where the first pass over the columns takes its feedback from.
enum class Feedback {
  kNone,
  kLdl,
  /// The same, with the columns in the order of H's diagonal.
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

/// Options describes the fields that it shares.
struct Recipe {
  int64_t bits = 0;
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
  bool rescale = false;
  /// Of an input's variance, in the rescaling. 1 is best for nearest rounding, but LDLQ's feedback
  /// already spares the loud inputs.
  double variance_power = 1;
  bool rotate = true;
  bool rotate_outputs = false;
  bool balance = false;
  bool centre = false;
  bool permute = false;
  Factors factors = Factors::kFlat;
  /// 0 leaves it to the kind of factors.
  int64_t factor_count = 0;
  /// An embedding reads the rows, so their plain error counts as well as the proxy loss.
  bool tied = false;
  bool diagnostics = false;
  bool two_sided = false;
  /// Who shares the rows.
  Ranks ranks;

  const Coding& coding() const { return find_coding(Codebook::kGrid, bits); }
  Factors input_factors() const { return rotate ? factors : Factors::kNone; }
  Factors output_factors() const { return rotate_outputs ? factors : Factors::kNone; }
};

/// Whether the options ask for a size, and leave the layers' widths open.
bool is_budget(const Options& options);

/// A tied matrix has a recipe of its own, which the options do not change.
Recipe resolve(const Options& options, int64_t bits, bool tied = false);

/// For one matrix alone. Refuses the options that need a whole model.
Recipe resolve_alone(const Options& options);

}  // namespace quip
