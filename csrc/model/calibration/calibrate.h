// Rounds the sites of a model, each for the inputs that it will get.
#pragma once

#include <quip/report.h>

#include "model/job/plan.h"
#include "model/job/work_folder.h"

namespace quip::model {

struct Outcome {
  States states;
  /// Holds a row for each site.
  Report report;
};

/// `output_hessians` is empty, or has an entry for each site. Given a `folder`, it reads the layers
/// that are there already, and writes the rest to it.
Outcome calibrate(Model& model, const Survey& survey, const Plan& plan, const Job& job,
                  std::vector<at::Tensor> output_hessians = {}, const WorkFolder* folder = nullptr);

}  // namespace quip::model
