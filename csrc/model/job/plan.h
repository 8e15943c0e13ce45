// Decides how each site is treated.
#pragma once

#include <cstdint>
#include <vector>

#include "model/survey/survey.h"
#include "options/recipe.h"

namespace quip::model {

/// When a site is rounded, and from which inputs.
enum class Turn {
  /// Before all others, from the survey's inputs. Later layers then see an embedding's error.
  kFirst,
  /// From a further dense pass. A layer called twice has no single place in the lockstep.
  kFromDenseInputs,
  kInLockstep,
};

struct SitePlan {
  /// The width that the options ask for, which is a fraction under a budget.
  double asked_bits = 0;
  /// The width that the site gets.
  int64_t bits = 0;
  /// For a vocabulary's head, or for all of a stack's experts, the widths of the rows, in place of
  /// `bits`.
  std::vector<Band> bands;
  /// Whether layer_bits names the site, so that no budget changes its width.
  bool has_fixed_bits = false;
  Turn turn = Turn::kInLockstep;
  /// Whether it takes the job's tied recipe, under which single rows decode cheaply and well.
  bool keeps_rows_readable = false;
  /// False for a table, which has no inputs.
  bool may_centre = true;
  bool is_stack = false;
  /// Whether stacks hold most of the model's quantized weights.
  bool is_in_mixture = false;
  /// For a stack, whether an input means the same to all experts. It does not if each expert made
  /// its own, in the stack before.
  bool pools_inputs = false;
  /// How many consecutive rows make up for each other if the rounding is two-sided, or 0.
  int64_t two_sided_rows = 0;
  /// Whether tuning may move its codes as well as its scales.
  bool tunes_codes = false;

  Recipe recipe(const Job& job) const;
  /// For the expert that has this one of a stack's rows.
  Recipe recipe_at(int64_t row, const Job& job) const;
  /// Everything that the site would store at `bits`.
  int64_t stored_bytes(const Site& site, const Job& job) const;
  bool has_widths_of(const LayerState& state) const;
};

/// SitePlan::two_sided_rows, for a site that is no head.
int64_t two_sided_rows(const Site& site, const Recipe& recipe);

/// An entry for each site.
using Plan = std::vector<SitePlan>;

Plan make_plan(const std::vector<Site>& sites, const Survey& survey, const Job& job);

}  // namespace quip::model
