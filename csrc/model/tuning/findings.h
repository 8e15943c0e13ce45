// What the rounding needs of the reverse sweep. It waits on disk, and outlasts a kill if the job
// has a work folder.
#pragma once

#include <memory>
#include <vector>

#include "format/safetensors.h"
#include "model/calibration/calibrate.h"
#include "model/calibration/spill.h"

namespace quip::model::tuning {

class Findings : public std::enable_shared_from_this<Findings> {
 public:
  /// `folder` may be null.
  explicit Findings(const WorkFolder* folder) : folder_(folder) {}

  void add_token_weights(size_t site, const std::vector<at::Tensor>& weights);
  void add_output_hessian(size_t site, const rounding::OutputHessian& outputs);
  void add_early_inputs(size_t site, const rounding::Moments& inputs);

  /// Completes the work folder's copy with the widths that were chosen.
  void write(const Plan& plan);
  /// Takes a complete copy from the work folder, if every rank has one, and gives `plan` its
  /// widths.
  bool read(const Model& model, Plan& plan);

  Guidance guidance() const;

 private:
  at::Tensor find(const char* kind, size_t site) const;
  rounding::OutputHessian output_hessian(size_t site) const;

  const WorkFolder* folder_;
  Shelf shelf_{std::nullopt};
  /// By their kind and site. With a work folder, each G is in a file of its own instead.
  format::Tensors tensors_;
  size_t site_count_ = 0;
};

}  // namespace quip::model::tuning
