// The survey: a first pass of the batches through the dense model, which learns how the model calls
// its sites.
#pragma once

#include <quip/options.h>

#include <cstddef>
#include <functional>
#include <map>
#include <vector>

#include "model/sites/model.h"
#include "rounding/statistics.h"

namespace quip::model {

/// Two numbers that tell whether a second run gave the same tensor.
struct Fingerprint {
  /// Relative to the norm. Wide enough for a GPU's sums in float16, whose order may differ.
  static constexpr double kTolerance = 1e-2;

  /// `mask` is that of Model::mask_for.
  static Fingerprint of(const RowView& rows, const at::Tensor& mask);
  bool matches(const Fingerprint& other) const;

  double norm;
  double projection;
};

/// The first call that multiplies by a site in one batch.
struct Call {
  /// How many other sites the batch had called before.
  size_t position;
  Fingerprint input;
  size_t input_bytes;
};

/// One batch's calls, by site.
using Calls = std::map<size_t, Call>;

/// What held for a site in every batch, on every rank.
struct SiteFacts {
  /// Whether some batch called it more than once.
  bool is_repeated = false;
  /// Whether its output is only ever added to a residual stream.
  bool is_residual = false;
  /// Whether some call wants the product without the bias, and so reads that itself.
  bool is_bare = false;
  /// Siblings, such as an attention's q, k and v, are called in a row on one unchanged tensor.
  /// This is the first of the site's siblings, or else the site itself. Unset if it had no call.
  std::optional<size_t> first_sibling;
};

struct Survey {
  /// For each of this rank's batches. The other fields cover all ranks.
  std::vector<Calls> calls;
  /// The sites that were multiplied by, in the order of their first calls. Planning puts the
  /// tables that it takes before them.
  std::vector<size_t> order;
  std::vector<SiteFacts> facts;
  /// Whether a mask marked padding, but had the shape of no layer's input.
  bool padding_kept = false;
  /// The rows of the largest table that was looked up, whether or not it is a site. Others than
  /// sites are sought only if some site is as wide as a vocabulary.
  int64_t largest_table = 0;
  /// The last dimension of the forward's result, or 0 unless that holds floating rows.
  int64_t result_width = 0;
  /// The inputs of the sites that are also looked up, which saves a pass before they are rounded.
  std::map<size_t, rounding::Moments> early_inputs;
};

/// Refuses inputs that are not finite. Marks the sites that are looked up, and those that must stay
/// dense because other code reads their weights. No site is residual unless `finds_residuals`.
Survey survey(Model& model, bool finds_residuals, const ProgressCallback& progress,
              const std::function<void(const Calls&)>& after_first_batch = {});

/// Runs the dense model again, and sums the inputs of `sites`, each in a copy of `empty`. A site
/// that gets none is left out.
std::map<size_t, rounding::Moments> dense_inputs(
    const Model& model, const std::vector<size_t>& sites, const ProgressCallback& progress,
    const TokenWeights& weights = {}, const rounding::Statistics& empty = rounding::Statistics());

}  // namespace quip::model
