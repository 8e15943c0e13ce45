// Rounds the sites of a model, each for the inputs that it will get.
#pragma once

#include <quip/options.h>
#include <quip/report.h>

#include <string>

#include "model/job/work_folder.h"
#include "model/sites/model.h"
#include "model/survey/survey.h"

namespace quip::model {

struct Outcome {
  States states;
  /// Holds a row for each site.
  Report report;
};

/// `bits` has an entry for each site, and so has `output_hessians` unless it is empty. Layers
/// that `folder` has are read from it, and the rest written to it. It may be null.
Outcome calibrate(Model& model, const Survey& survey, const std::vector<int64_t>& bits,
                  std::vector<at::Tensor> output_hessians, const Options& options,
                  const WorkFolder* folder);

/// Rows of the report.
LayerReport quantized_row(std::string name, const LayerState& state);
LayerReport dense_row(std::string name, const at::Tensor& weight, std::string reason);

/// Whether the report lists `tensor` if it stays dense: vectors and integers are not weights.
bool is_weight(const at::Tensor& tensor);

/// Adds a row for `tensor` if it is a weight that belongs to no site.
void report_other_weight(Report& report, const std::vector<Site>& sites, std::string name,
                         const at::Tensor& tensor);

}  // namespace quip::model
