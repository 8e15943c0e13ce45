// Rounds the sites of a model, each for the inputs that it will get.
#pragma once

#include <quip/report.h>

#include "model/job/plan.h"
#include "model/job/work_folder.h"
#include "rounding/two_sided.h"

namespace quip::model {

/// What gradients have shown about the sites. Any part may be empty.
struct Guidance {
  TokenWeights token_weights;
  /// Gives a site's G, which has no matrix unless its rounding is two-sided.
  std::function<rounding::OutputHessian(size_t site)> output_hessian;
  /// What a partial survey lacks: the inputs of the sites that are also looked up.
  std::map<size_t, rounding::Moments> early_inputs;
};

struct Outcome {
  States states;
  /// Holds a row for each site.
  Report report;
};

/// Given a `folder`, it reads the layers that are there already, and writes the rest to it.
Outcome calibrate(Model& model, const Survey& survey, const Plan& plan, const Job& job,
                  Guidance guidance, const WorkFolder* folder);

}  // namespace quip::model
