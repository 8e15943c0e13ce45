#include <quip/report.h>

#include <algorithm>
#include <iomanip>
#include <nlohmann/json.hpp>
#include <ostream>
#include <sstream>

#include "base/message.h"

namespace quip {
namespace {

using Json = nlohmann::ordered_json;

Report::Totals total(const std::vector<LayerReport>& layers, bool quantized) {
  Report::Totals totals;
  for (const LayerReport& layer : layers) {
    if (layer.quantized() != quantized) continue;
    totals.layers += 1;
    totals.weights += layer.weights();
    totals.bytes += layer.bytes;
  }
  return totals;
}

Json or_null(const std::optional<double>& value) { return value ? Json(*value) : Json(); }

Json json_of(const Quality& quality) {
  return {{"batches", quality.batches},
          {"loss", quality.loss},
          {"divergence", or_null(quality.divergence)},
          {"agreement", or_null(quality.agreement)},
          {"output_error", or_null(quality.output_error)}};
}

Json json_of(const Tuning& tuning) {
  return {{"loss_before", tuning.loss_before},
          {"steps", tuning.steps},
          {"kept_step", tuning.kept_step},
          {"seconds", tuning.seconds}};
}

Json json_of(const Diagnostics& diagnostics) {
  Json fields;
  for (const auto& [name, value] : diagnostics.scalars()) fields[name] = value;
  fields["spectrum"] = diagnostics.spectrum;
  return fields;
}

Json json_of(const LayerReport& layer) {
  Json row = {{"name", layer.name},
              {"out_features", layer.out_features},
              {"in_features", layer.in_features},
              {"bits", layer.quantized() ? Json(layer.bits) : Json()},
              {"bytes", layer.bytes},
              {"bits_per_weight", layer.bits_per_weight()},
              {"error", or_null(layer.error)},
              {"damping", or_null(layer.damping)},
              {"dense_reason", layer.quantized() ? Json() : Json(layer.dense_reason)}};
  if (!layer.codebook.empty()) row["codebook"] = layer.codebook;
  for (const Band& band : layer.bands) {
    row["bands"].push_back({{"rows", band.rows}, {"bits", band.bits}});
  }
  if (layer.experts > 0) row["experts"] = layer.experts;
  if (layer.cost) row["cost"] = *layer.cost;
  if (layer.diagnostics) row["diagnostics"] = json_of(*layer.diagnostics);
  return row;
}

Json json_of(const Report::Totals& totals) {
  return {{"layers", totals.layers},
          {"weights", totals.weights},
          {"bytes", totals.bytes},
          {"bits_per_weight", totals.bits_per_weight()}};
}

std::string fixed(double value, int digits) {
  std::ostringstream text;
  text << std::fixed << std::setprecision(digits) << value;
  return text.str();
}

/// A count with a metric prefix, such as "52.3 k", to which the caller appends a unit.
std::string with_prefix(int64_t count) {
  const auto value = static_cast<double>(count);
  if (value >= 1e9) return fixed(value / 1e9, 2) + " G";
  if (value >= 1e6) return fixed(value / 1e6, 1) + " M";
  return value >= 1e3 ? fixed(value / 1e3, 1) + " k" : std::to_string(count) + " ";
}

/// Such as "3", "2-6" or "dense".
std::string widths_of(const LayerReport& layer) {
  if (!layer.quantized()) return "dense";
  int64_t widest = layer.bits;
  for (const Band& band : layer.bands) widest = std::max(widest, band.bits);
  return std::to_string(layer.bits) + (widest > layer.bits ? "-" + std::to_string(widest) : "");
}

void print_totals(std::ostream& stream, const char* label, const Report::Totals& totals) {
  if (totals.layers == 0) return;
  stream << label << totals.layers << (totals.layers == 1 ? " layer, " : " layers, ")
         << with_prefix(totals.weights) << (totals.weights < 1000 ? "" : " ") << "weights in "
         << with_prefix(totals.bytes) << "B, " << fixed(totals.bits_per_weight(), 2)
         << " bits a weight\n";
}

/// Names the worst layers: by cost where gradients gave one, and otherwise by error.
void print_costliest(std::ostream& stream, const Report& report) {
  constexpr size_t kShown = 3;
  std::vector<std::pair<double, std::string>> ranked;
  bool by_cost = false;
  for (const LayerReport& layer : report.layers) {
    by_cost = by_cost || layer.cost;
    if (layer.error) ranked.emplace_back(layer.cost.value_or(*layer.error), layer.name);
  }
  std::ranges::sort(ranked, std::greater());
  stream << (by_cost ? "costliest: " : "top error: ");
  for (size_t rank = 0; rank < std::min(kShown, ranked.size()); ++rank) {
    stream << (rank == 0 ? "" : ", ") << ranked[rank].second << " (" << ranked[rank].first << ')';
  }
  stream << '\n';
}

void print_quality(std::ostream& stream, const Report& report) {
  if (!report.held_out) return;
  const Quality& quality = *report.held_out;
  stream << std::setprecision(3) << "held out:  " << quality.batches
         << (quality.batches == 1 ? " batch, " : " batches, ")
         << (quality.divergence ? "divergence " : "loss ") << quality.loss;
  if (quality.agreement)
    stream << ", same top prediction " << fixed(100 * *quality.agreement, 1) << '%';
  if (quality.output_error) stream << ", output error " << *quality.output_error;
  stream << '\n';
  if (report.tuning) {
    stream << "tuning:    from " << report.tuning->loss_before << ", kept step "
           << report.tuning->kept_step << " of " << report.tuning->steps << ", "
           << fixed(report.tuning->seconds, 0) << " s\n";
  }
  print_costliest(stream, report);
}

void print_diagnostics(std::ostream& stream, const Report& report, int name_width) {
  const auto print_row = [&](const std::string& name, const std::array<std::string, 5>& cells) {
    stream << std::left << std::setw(name_width) << name << std::right;
    for (const std::string& cell : cells) stream << std::setw(16) << cell;
    stream << '\n';
  };
  const auto change = [](double before, double after) {
    return fixed(before, 1) + " to " + fixed(after, 1);
  };
  bool started = false;
  for (const LayerReport& layer : report.layers) {
    if (!layer.diagnostics) continue;
    if (!std::exchange(started, true)) {
      print_row("layer", {"proxy loss", "mu of W", "mu of H", "tr D / tr H", "fractional rank"});
    }
    const Diagnostics& found = *layer.diagnostics;
    std::ostringstream loss;
    loss << std::setprecision(4) << found.proxy_loss;
    print_row(layer.name, {loss.str(), change(found.mu_weight_before, found.mu_weight_after),
                           change(found.mu_hessian_before, found.mu_hessian_after),
                           fixed(found.trace_ratio, 3), fixed(found.fractional_rank, 3)});
  }
}

}  // namespace

double Report::Totals::bits_per_weight() const {
  return weights == 0 ? 0 : 8 * static_cast<double>(bytes) / static_cast<double>(weights);
}

double LayerReport::bits_per_weight() const {
  return Report::Totals{1, weights(), bytes}.bits_per_weight();
}

Report::Totals Report::quantized() const { return total(layers, /*quantized=*/true); }
Report::Totals Report::dense() const { return total(layers, /*quantized=*/false); }

std::string Report::to_json() const {
  Json rows = Json::array();
  for (const LayerReport& layer : layers) rows.push_back(json_of(layer));
  Json report = {{"layers", rows},
                 {"quantized", json_of(quantized())},
                 {"dense", json_of(dense())},
                 {"notes", notes}};
  if (held_out) report["held_out"] = json_of(*held_out);
  if (tuning) report["tuning"] = json_of(*tuning);
  return report.dump(2, ' ', /*ensure_ascii=*/true, Json::error_handler_t::replace);
}

std::ostream& operator<<(std::ostream& stream, const Report& given) {
  Report report = given;
  for (std::string& note : report.notes) note = printable(note);
  for (LayerReport& layer : report.layers) {
    layer.name = printable(layer.name);
    layer.dense_reason = printable(layer.dense_reason);
  }
  size_t name_width = std::string("layer").size();
  for (const LayerReport& layer : report.layers)
    name_width = std::max(name_width, layer.name.size());
  const bool measured = std::ranges::any_of(
      report.layers, [](const LayerReport& layer) { return layer.damping.has_value(); });

  std::ostringstream table;
  const auto start_row = [&](const std::string& name, const std::string& shape,
                             const std::string& bits, const std::string& stored) {
    table << std::left << std::setw(static_cast<int>(name_width)) << name << std::right
          << std::setw(17) << shape << std::setw(7) << bits << std::setw(13) << stored;
  };
  start_row("layer", "out x in", "bits", "bits/weight");
  table << (measured ? "   error  damping\n" : "\n");
  for (const LayerReport& layer : report.layers) {
    start_row(layer.name,
              std::to_string(layer.out_features) + " x " + std::to_string(layer.in_features),
              widths_of(layer), fixed(layer.bits_per_weight(), 2));
    if (layer.damping) {
      table << std::setw(8) << (layer.error ? fixed(*layer.error, 3) : "") << std::setw(9)
            << std::setprecision(2) << *layer.damping;
    }
    table << (layer.dense_reason.empty() ? "" : "   ") << layer.dense_reason << '\n';
  }
  print_diagnostics(table, report, static_cast<int>(name_width));
  print_totals(table, "quantized: ", report.quantized());
  print_totals(table, "dense:     ", report.dense());
  print_quality(table, report);
  for (const std::string& note : report.notes) table << "note: " << note << '\n';
  return stream << table.str();
}

}  // namespace quip
