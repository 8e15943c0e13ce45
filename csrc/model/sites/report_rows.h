// The report's row for each weight of a model.
#pragma once

#include <quip/report.h>

#include "format/safetensors.h"
#include "model/sites/model.h"

namespace quip::model {

/// Reasons for staying dense.
inline constexpr const char* kNotALayer = "not the weight of a linear layer";
inline constexpr const char* kUnasked = "only layers='all' quantizes it";

using NamedTensors = std::vector<std::pair<std::string, at::Tensor>>;

LayerReport quantized_row(std::string name, const LayerState& state);
LayerReport dense_row(std::string name, const at::Tensor& weight, std::string reason);
LayerReport dense_row(const Site& site);

/// Whether the report lists `tensor` if it stays dense. Vectors and integers are not weights.
bool is_weight(const at::Tensor& tensor);

/// The quantized layers among a checkpoint's tensors, and then its dense weights. A tie counts
/// once.
std::vector<LayerReport> stored_rows(const format::Tensors& tensors);

/// Adds a row for each of the model's `tensors` that is a weight and belongs to no site, and then a
/// note if most bytes stay dense.
void complete_report(Report& report, const std::vector<Site>& sites, const NamedTensors& tensors,
                     int64_t most_value_bytes = sizeof(double));

}  // namespace quip::model
