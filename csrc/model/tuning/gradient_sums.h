// What the reverse sweep adds up at each site.
#pragma once

#include <vector>

#include "model/calibration/spill.h"
#include "model/tuning/sweep.h"
#include "model/tuning/taps.h"

namespace quip::model::tuning {

class GradientSums {
 public:
  /// The sweep has `batches` of this rank's.
  GradientSums(const Model& model, const Survey& survey, const Plan& plan,
               const SweepSettings& settings, size_t batches, SpillFolder folder);

  void add(const Tap& tap, at::Tensor gradient);
  /// Sums over the ranks, and frees the site's sums. Later gradients are ignored.
  Swept finish(size_t site);

 private:
  struct Sums {
    Curvature curvature;
    /// Each group's lower triangle, laid out as OutputHessian's matrix.
    at::Tensor output_products;
    int64_t tokens = 0;
    rounding::Statistics weighted_inputs = rounding::Statistics::undivided();
    rounding::Statistics early_inputs = rounding::Statistics::undivided();
    /// Whether the large sums lie in files, and so are made on the CPU.
    bool is_on_disk = false;
    bool is_finished = false;
  };

  int64_t group_rows(size_t site) const {
    return settings_.two_sided ? plan_[site].two_sided_rows : 0;
  }
  void add_slots(Sums& sums, const Tap& tap, const at::Tensor& gradient);
  void add_output_products(Sums& sums, size_t site, const at::Tensor& gradient,
                           const at::Tensor& of_tokens);
  rounding::OutputHessian finish_output_products(const Sums& sums, size_t site) const;

  const Model& model_;
  const Survey& survey_;
  const Plan& plan_;
  SweepSettings settings_;
  size_t batches_;
  /// Of all ranks.
  double all_batches_;
  Shelf shelf_;
  std::vector<Sums> sums_;
};

}  // namespace quip::model::tuning
