#include "model/sites/report_rows.h"

#include <c10/util/accumulate.h>

#include <algorithm>
#include <set>

#include "format/named_state.h"

namespace quip::model {

LayerReport quantized_row(std::string name, const LayerState& state) {
  LayerReport row;
  row.name = std::move(name);
  row.experts = state.experts();
  row.out_features = state.out_features() * std::max<int64_t>(row.experts, 1);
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

LayerReport dense_row(const Site& site) {
  LayerReport row = dense_row(site.name, site.held.weight, site.dense_reason);
  row.experts = site.is_stack() ? site.matrices() : 0;
  row.out_features = site.matrices() * site.out_features();
  row.in_features = site.in_features();
  return row;
}

bool is_weight(const at::Tensor& tensor) {
  return tensor.defined() && tensor.dim() >= 2 && tensor.is_floating_point() && tensor.numel() > 0;
}

std::vector<LayerReport> stored_rows(const format::Tensors& tensors) {
  std::vector<LayerReport> rows;
  std::set<std::string> taken;
  std::set<const void*> seen;
  for (const auto& [name, tensor] : tensors) {
    const size_t dot = name.rfind('.');
    const std::string path = dot == std::string::npos ? "" : name.substr(0, dot);
    const format::Entries entries = format::entries_at(tensors, path);
    if (taken.contains(format::joined(path, format::kHeaderName)) || !format::holds_state(entries))
      continue;
    taken.merge(format::names_of_state(path));
    naming_layer(path, [&] {
      const LayerState state = format::read_state(entries);
      if (seen.insert(state.tensors[LayerState::kCodes].data_ptr()).second) {
        rows.push_back(quantized_row(path.empty() ? "weight" : path, state));
      }
    });
  }
  for (const auto& [name, tensor] : tensors) {
    if (!taken.contains(name) && is_weight(tensor) && seen.insert(tensor.data_ptr()).second) {
      rows.push_back(dense_row(name, tensor, ""));
    }
  }
  return rows;
}

void complete_report(Report& report, const std::vector<Site>& sites, const NamedTensors& tensors,
                     int64_t most_value_bytes) {
  for (const auto& named : tensors) {
    const auto owns = [&](const Site& site) { return overlap(site.held.weight, named.second); };
    if (is_weight(named.second) && std::ranges::none_of(sites, owns)) {
      report.layers.push_back(dense_row(named.first, named.second, kNotALayer));
    }
  }
  for (LayerReport& row : report.layers) {
    if (!row.quantized())
      row.bytes = std::min(row.bytes, row.out_features * row.in_features * most_value_bytes);
  }
  const int64_t dense = report.dense().bytes;
  const int64_t total = dense + report.quantized().bytes;
  int64_t unasked = 0;
  for (const LayerReport& row : report.layers)
    unasked += row.dense_reason == kUnasked ? row.bytes : 0;
  if (2 * dense <= total) return;
  std::string note = c10::str("Most bytes stay dense: ", 100 * dense / total, "%.");
  if (unasked > 0) {
    note += c10::str(" The option layers='all' would also quantize ", 100 * unasked / total,
                     "% of the bytes, in embeddings, convolutions or recurrent layers.");
  }
  report.notes.push_back(std::move(note));
}

}  // namespace quip::model
