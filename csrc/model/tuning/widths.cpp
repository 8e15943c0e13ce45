#include "model/tuning/widths.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <cmath>

#include "format/state.h"
#include "rounding/experts.h"
#include "rounding/forecast.h"

namespace quip::model::tuning {
namespace {

/// From a sample of each expert's rows, for inputs whose mean square is one. Without `pooled` it
/// takes the inputs for white, and so errs on the high side.
rounding::Forecast forecast_of_stack(const Site& site, at::Device device, const Recipe& recipe,
                                     const std::optional<rounding::Moments>& pooled,
                                     const Job& job) {
  const auto inputs =
      pooled ? pooled->to(device) : rounding::Moments::white(site.in_features(), device);
  const at::Tensor sample = rounding::sample_of_rows(site.fetch().weight).to(device);
  const at::Tensor of_experts =
      rounding::forecast(sample, /*bias=*/{}, inputs, recipe, job.options.seed())
          .output_error.view({site.matrices(), -1})
          .mean(1);
  const at::Tensor energy = (inputs.mean.square() + inputs.covariance.diagonal()).mean();
  return {.output_error =
              (of_experts / energy).unsqueeze(1).expand({-1, site.out_features()}).flatten(),
          .transforms = format::outline_of(site.out_features(), site.in_features(),
                                           /*has_bias=*/false, recipe)};
}

rounding::Forecast forecast_of(const Model& model, size_t index, const Recipe& recipe,
                               std::optional<rounding::Moments> inputs, const Job& job) {
  const Site& site = model.sites[index];
  const at::Device device = model.place_of_work(site.device);
  if (site.is_stack()) return forecast_of_stack(site, device, recipe, inputs, job);
  if (!inputs) {
    // It got no token, but a router may yet give it some, and then it takes bytes.
    const at::Tensor mean = at::zeros({site.in_features()}, at::device(device).dtype(at::kFloat));
    inputs = {.tokens = 1, .mean = mean, .covariance = mean.diag()};
  }
  const DenseMatrix dense = site.fetch().to(device);
  rounding::Forecast forecast;
  naming_layer(site.name, [&] {
    forecast = rounding::forecast(dense.weight, dense.bias, inputs->to(device), recipe,
                                  job.options.seed());
  });
  return forecast;
}

/// What each row adds to the loss, to second order, for a unit of distortion.
at::Tensor row_losses(const rounding::Forecast& forecast, const Curvature& curvature) {
  // Other text will use rare tokens more than the batches do, so some curvature is spread evenly.
  constexpr double kEvenShare = 0.15;
  const auto smoothed = [&](const at::Tensor& of_rows) {
    return of_rows.lerp(of_rows.mean(), kEvenShare).to(forecast.output_error.device());
  };
  at::Tensor losses = at::zeros_like(forecast.output_error);
  if (curvature.of_outputs.defined())
    losses += smoothed(curvature.of_outputs) * forecast.output_error;
  if (curvature.of_rows.defined()) losses += smoothed(curvature.of_rows) * forecast.weight_error;
  return losses.div_(2).nan_to_num_(0, 0, 0).clamp_min_(0);
}

/// Where a head's width may change. Tokenizers number their tokens from common to rare, so the
/// parts grow. The last is short again, because some put their special tokens there.
std::vector<int64_t> part_ends(int64_t rows) {
  constexpr int64_t kLeastRows = 256;
  const auto aligned = [](int64_t row) { return row / format::kBandStep * format::kBandStep; };
  const int64_t last_part = aligned(rows - 2 * kLeastRows);
  std::vector<int64_t> ends;
  for (int64_t end = kLeastRows; end < last_part; end = aligned(end + end / 2)) ends.push_back(end);
  ends.insert(ends.end(), {last_part, rows});
  return ends;
}

}  // namespace

void check_size(const Model& model, const Survey& survey, int64_t size) {
  int64_t least = 0;
  for (const size_t site : survey.order) {
    if (model.sites[site].stays_dense()) continue;
    least += model.sites[site].held.weight.numel() * kMinBits / 8;
  }
  TORCH_CHECK_VALUE(size > least, "quip: size must be more than ", least,
                    " bytes, which 2 bits a weight take, got ", size);
}

bool head_shares_bytes(const Plan& plan, const Job& job) {
  return job.options.head_bits() == 0 && std::ranges::any_of(plan, [](const SitePlan& entry) {
           return !entry.bands.empty() && !entry.is_stack && !entry.has_fixed_bits &&
                  entry.bits < kMaxBits;
         });
}

void Choices::add_site(size_t site, const SitePlan& entry,
                       const std::optional<rounding::Moments>& inputs, const Curvature& curvature) {
  const rounding::Forecast forecast = forecast_of(model_, site, entry.recipe(job_), inputs, job_);
  // Ranks on different CPUs differ in the last bits, and must still choose the same widths.
  const at::Tensor losses = model_.ranks.sum(row_losses(forecast, curvature));
  const int64_t rows = forecast.transforms.output.width();
  const int64_t columns = forecast.transforms.input.width();
  // Without a gradient nothing is known of a site, and only a budget may need its bytes.
  const bool is_fixed =
      entry.has_fixed_bits || !(job_.has_budget || curvature.of_outputs.defined());
  const bool is_divided = !entry.bands.empty() && !entry.is_stack && !is_fixed;
  const Site& of = model_.sites[site];
  std::vector<int64_t> ends = is_divided ? part_ends(rows) : std::vector{of.out_features()};
  while (entry.is_stack && std::ssize(ends) < of.matrices())
    ends.push_back(ends.back() + of.out_features());
  const auto plane_bytes =
      static_cast<double>(of.matrices() * kernels::packed_bytes(rows, columns, 1));
  const auto bytes_beside_codes = [&](size_t bands) {
    return entry.is_stack
               ? static_cast<double>(entry.stored_bytes(of, job_)) -
                     static_cast<double>(entry.bits) * plane_bytes
               : static_cast<double>(format::without_codes(forecast.transforms, bands).bytes());
  };
  other_bytes_ += bytes_beside_codes(ends.size());
  planned_bytes_ += bytes_beside_codes(1) + entry.asked_bits * plane_bytes;

  const int64_t least = is_fixed || !(job_.has_budget || is_divided) ? entry.bits : kMinBits;
  const int64_t most = is_fixed ? entry.bits : kMaxBits;
  const Recipe recipe = entry.recipe(job_);
  int64_t first = 0;
  for (const int64_t end : ends) {
    const auto loss = losses.slice(0, first, end).sum().item<double>();
    Ladder& ladder = ladders_.emplace_back();
    for (int64_t bits = least; bits <= most; ++bits) {
      if (!has_width(Codebook::kGrid, bits)) continue;
      const Coding& coding = recipe.at_width(bits).coding();
      if (columns > kernels::max_columns(coding) && !ladder.empty()) break;
      ladder.push_back({bits,
                        static_cast<double>(kernels::packed_bytes(is_divided ? end - first : rows,
                                                                  columns, coding.bits)),
                        loss * coding.distortion});
    }
    parts_.push_back({site, end - first});
    first = end;
  }
}

void Choices::apply_to(Plan& plan) const {
  const std::optional<int64_t>& size = job_.options.size();
  const auto least = static_cast<int64_t>(least_bytes(ladders_) + other_bytes_);
  TORCH_CHECK_VALUE(size.value_or(least) >= least, "quip: size must be at least ", least,
                    " bytes for this model, got ", size.value_or(0));
  const std::vector<int64_t> widths =
      spend(ladders_, (size ? static_cast<double>(*size) : planned_bytes_) - other_bytes_);
  for (size_t index = 0; index < parts_.size(); ++index) {
    const auto [site, rows] = parts_[index];
    SitePlan& entry = plan[site];
    if (entry.bands.empty()) {
      entry.bits = widths[index];
    } else if (index == 0 || parts_[index - 1].site != site) {
      entry.bands = {{rows, widths[index]}};
    } else if (entry.bands.back().bits == widths[index]) {
      entry.bands.back().rows += rows;
    } else {
      entry.bands.push_back({rows, widths[index]});
    }
  }
}

}  // namespace quip::model::tuning
