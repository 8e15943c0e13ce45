// Chooses the width of each layer, of each expert, and of each band of a vocabulary's head.
#pragma once

#include <cstdint>
#include <vector>

#include "model/job/plan.h"
#include "model/tuning/budget.h"
#include "model/tuning/sweep.h"

namespace quip::model::tuning {

/// Refuses a size that the codes alone would exceed, before any slow work.
void check_size(const Model& model, const Survey& survey, int64_t size);

/// Whether head_bits leaves a head's widths open, so that its bytes may move to other layers.
bool head_shares_bytes(const Plan& plan, const Job& job);

/// Collects what each site would lose at each width.
class Choices {
 public:
  Choices(const Model& model, const Job& job) : model_(model), job_(job) {}

  /// Forecasts the site's error on `inputs`, or on inputs that never vary if there are none.
  void add_site(size_t site, const SitePlan& entry, const std::optional<rounding::Moments>& inputs,
                const Curvature& curvature);
  /// Changes the plan's widths, within the job's budget or else the bytes that the plan takes now.
  /// Without a budget, only the head's rows may get fewer bits than they have.
  void apply_to(Plan& plan) const;

 private:
  /// Rows of a site that get one width.
  struct Part {
    size_t site;
    int64_t rows;
  };

  const Model& model_;
  const Job& job_;
  std::vector<Part> parts_;
  std::vector<Ladder> ladders_;
  /// Scales, factors and headers, which no width changes.
  double other_bytes_ = 0;
  double planned_bytes_ = 0;
};

}  // namespace quip::model::tuning
