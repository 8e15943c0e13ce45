#include "model/sites/report_rows.h"

#include <c10/util/accumulate.h>

#include <algorithm>

namespace quip::model {

LayerReport quantized_row(std::string name, const LayerState& state) {
  LayerReport row;
  row.name = std::move(name);
  row.out_features = state.out_features();
  row.in_features = state.in_features();
  row.bits = state.bits();
  row.codebook = state.codebook();
  if (std::vector<Band> bands = state.bands(); bands.size() > 1) row.bands = std::move(bands);
  row.bytes = state.bytes();
  return row;
}

LayerReport dense_row(std::string name, const at::Tensor& weight, std::string reason) {
  LayerReport row;
  row.name = std::move(name);
  row.out_features = weight.size(0);
  row.in_features = c10::multiply_integers(weight.sizes().slice(1));
  row.bytes = weight.numel() * static_cast<int64_t>(weight.element_size());
  row.dense_reason = std::move(reason);
  return row;
}

bool is_weight(const at::Tensor& tensor) {
  return tensor.defined() && tensor.dim() >= 2 && tensor.is_floating_point() && tensor.numel() > 0;
}

void report_other_weight(Report& report, const std::vector<Site>& sites, std::string name,
                         const at::Tensor& tensor) {
  const auto owns = [&](const Site& site) { return overlap(site.held.weight, tensor); };
  if (is_weight(tensor) && std::ranges::none_of(sites, owns)) {
    report.layers.push_back(dense_row(std::move(name), tensor, "not the weight of a linear layer"));
  }
}

}  // namespace quip::model
