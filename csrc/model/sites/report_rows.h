// The report's row for each weight of a model.
#pragma once

#include <quip/report.h>

#include "model/sites/model.h"

namespace quip::model {

LayerReport quantized_row(std::string name, const LayerState& state);
LayerReport dense_row(std::string name, const at::Tensor& weight, std::string reason);

/// Whether the report lists `tensor` if it stays dense. Vectors and integers are not weights.
bool is_weight(const at::Tensor& tensor);

/// Adds a row for `tensor` if it is a weight that belongs to no site.
void report_other_weight(Report& report, const std::vector<Site>& sites, std::string name,
                         const at::Tensor& tensor);

}  // namespace quip::model
