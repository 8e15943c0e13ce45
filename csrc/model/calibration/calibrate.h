// Rounds the sites of a model, each for the inputs that it will get.
#pragma once

#include <quip/report.h>

#include "model/job/plan.h"
#include "model/job/work_folder.h"

namespace quip::model {

/// What gradients have shown about the sites. Either part may be empty.
struct Guidance {
  TokenWeights token_weights;
  /// For each site, G, or undefined unless its rounding is two-sided.
  std::vector<at::Tensor> output_hessians;
};

struct Outcome {
  States states;
  /// Holds a row for each site.
  Report report;
};

/// Given a `folder`, it reads the layers
/// that are there already, and writes the rest to it.
Outcome calibrate(Model& model, const Survey& survey, const Plan& plan, const Job& job,
                  Guidance guidance, const WorkFolder* folder);

}  // namespace quip::model
