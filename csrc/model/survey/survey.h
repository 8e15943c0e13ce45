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
  bool matches(const Fingerprint& other, double tolerance = kTolerance) const;

  double norm;
  double projection;
};

/// The first call that multiplies by a site in one batch.
struct Call {
  /// How many other sites the batch had called before.
  size_t position;
  /// Unset if the batch was not surveyed.
  std::optional<Fingerprint> input;
  size_t input_bytes;
  int64_t tokens;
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
  /// The block within which all its calls come, if there is one.
  std::optional<size_t> block;
};

struct Survey {
  /// For each of this rank's batches. The other fields cover all ranks.
  std::vector<Calls> calls;
  /// Whether the survey ended early, and took the other batches to be like the first.
  bool is_partial = false;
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
  /// A partial survey has none.
  std::map<size_t, rounding::Moments> early_inputs;
};

/// Refuses a call's input unless its tokens are finite.
Fingerprint checked_fingerprint(const Model& model, size_t batch, const Use& use,
                                const at::Tensor& input);

/// Refuses inputs that are not finite. Marks the sites that are looked up, and those that must stay
/// dense because other code reads their weights. No site is residual unless `finds_residuals`.
/// In a model with blocks, it ends once a few batches have each called every site, in one order.
Survey survey(Model& model, bool finds_residuals, const ProgressCallback& progress,
              const std::function<void(const Survey&)>& after_first_batch = {});

/// Whether the model takes a vocabulary's tokens, and returns a vocabulary's logits. Any other
/// result might be no logits at all, and its gradients would then mislead.
bool is_language_model(const Model& model, const Survey& survey);

/// Tries batch 0 with its blocks on the work device, and lets them travel if that works. Returns
/// the reason why it does not, or an empty string.
std::string try_travel(Model& model, Survey& survey);

/// Runs the dense model again, and sums the inputs of `sites`, each in a copy of `empty`. A site
/// that gets none is left out.
std::map<size_t, rounding::Moments> dense_inputs(
    const Model& model, const std::vector<size_t>& sites, const ProgressCallback& progress,
    const TokenWeights& weights = {}, const rounding::Statistics& empty = rounding::Statistics());

}  // namespace quip::model
