#include "model/tuning/widths.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <cmath>
#include <map>

#include "format/state.h"
#include "model/job/estimate.h"
#include "model/tuning/budget.h"
#include "rounding/forecast.h"

namespace quip::model::tuning {
namespace {

using Forecasts = std::map<size_t, rounding::Forecast>;

/// The model with only the first batches. A forecast needs far fewer tokens than rounding does.
Model with_few_batches(Model model, const Survey& survey, size_t site) {
  constexpr int64_t kTokens = 8192;
  const Site& first = model.sites[site];
  const int64_t token_bytes = first.in_features() * first.held.weight.element_size();
  size_t count = 0;
  for (int64_t tokens = 0; count < model.batch_count && tokens < kTokens; ++count) {
    const Calls& calls = survey.calls[count];
    if (calls.contains(site))
      tokens += static_cast<int64_t>(calls.at(site).input_bytes) / token_bytes;
  }
  model.batch_count = count;
  return model;
}

/// Groups of sites whose Hessians may be in memory together. Each group takes a pass of its own.
std::vector<std::vector<size_t>> groups_of(const Model& model, const std::vector<size_t>& sites) {
  constexpr int64_t kMostEntries = kMostForecastBytes / sizeof(float);
  std::vector<std::vector<size_t>> groups;
  int64_t entries = kMostEntries;
  for (const size_t site : sites) {
    const int64_t own = model.sites[site].in_features() * model.sites[site].in_features();
    entries += own;
    if (entries > kMostEntries) {
      groups.emplace_back();
      entries = own;
    }
    groups.back().push_back(site);
  }
  return groups;
}

Forecasts forecast_sites(const Model& model, const Survey& survey, const Plan& plan, const Job& job,
                         const TokenWeights& weights) {
  std::vector<size_t> left = survey.order;
  std::erase_if(left, [&](size_t site) { return model.sites[site].stays_dense(); });
  Forecasts forecasts;
  const auto add = [&](size_t index, const rounding::Moments& inputs) {
    const Site& site = model.sites[index];
    const DenseMatrix dense = site.fetch();
    naming_layer(site.name, [&] {
      forecasts[index] = rounding::forecast(dense.weight, dense.bias, inputs,
                                            plan[index].recipe(job), job.options.seed());
    });
    std::erase(left, index);
  };
  for (const auto& [site, inputs] : survey.early_inputs) {
    if (model.sites[site].role == Role::kTable && !model.sites[site].stays_dense())
      add(site, inputs);
  }
  if (left.empty()) return forecasts;
  // The first batches may not reach every site.
  for (const Model& part : {with_few_batches(model, survey, left.front()), model}) {
    for (const std::vector<size_t>& group : groups_of(model, left)) {
      for (const auto& [site, inputs] : dense_inputs(part, group, job.options.progress(), weights,
                                                     rounding::Statistics::undivided()))
        add(site, inputs);
    }
  }
  // These got no token, but a router may yet give them some, and then they take bytes.
  for (const size_t site : std::vector(left)) {
    const at::Tensor mean = at::zeros({model.sites[site].in_features()},
                                      model.sites[site].outline().options().dtype(at::kFloat));
    add(site, {.tokens = 1, .mean = mean, .covariance = mean.diag()});
  }
  return forecasts;
}

/// What each row adds to the loss, to second order, for a unit of distortion.
at::Tensor row_losses(const rounding::Forecast& forecast, const Curvature& curvature) {
  // Other text will use rare tokens more than the batches do, so some curvature is spread evenly.
  constexpr double kEvenShare = 0.15;
  const auto smoothed = [](const at::Tensor& of_rows) {
    return of_rows.lerp(of_rows.mean(), kEvenShare);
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

/// Rows of a site that get one width.
struct Part {
  size_t site;
  int64_t rows;
};

/// The ladders of a model's parts, and what their sizes must allow for.
class Choices {
 public:
  explicit Choices(const Job& job) : job_(job) {}

  void add_site(size_t site, const SitePlan& entry, const rounding::Forecast& forecast,
                const Curvature& curvature) {
    const at::Tensor losses = row_losses(forecast, curvature);
    const int64_t rows = forecast.transforms.output.width();
    const int64_t columns = forecast.transforms.input.width();
    // Without a gradient nothing is known of a site, and only a budget may need its bytes.
    const bool is_fixed =
        entry.has_fixed_bits || !(job_.has_budget || curvature.of_outputs.defined());
    const bool is_divided = !entry.bands.empty() && !is_fixed;
    const std::vector<int64_t> ends = is_divided ? part_ends(rows) : std::vector{rows};
    const auto bytes_beside_codes = [&](size_t bands) {
      const rounding::PackedRows none{.codes = at::empty({0}, losses.options().dtype(at::kByte))};
      return static_cast<double>(
          format::store({std::vector(bands, none), forecast.transforms}).bytes());
    };
    other_bytes_ += bytes_beside_codes(ends.size());
    planned_bytes_ +=
        bytes_beside_codes(1) +
        entry.asked_bits * static_cast<double>(kernels::packed_bytes(rows, columns, 1));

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
        ladder.push_back(
            {bits, static_cast<double>(kernels::packed_bytes(end - first, columns, coding.bits)),
             loss * coding.distortion});
      }
      parts_.push_back({site, end - first});
      first = end;
    }
  }

  void apply_to(Plan& plan) const {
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

 private:
  const Job& job_;
  std::vector<Part> parts_;
  std::vector<Ladder> ladders_;
  /// Scales, factors and headers, which no width changes.
  double other_bytes_ = 0;
  double planned_bytes_ = 0;
};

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
           return !entry.bands.empty() && !entry.has_fixed_bits && entry.bits < kMaxBits;
         });
}

void choose_widths(const Model& model, const Survey& survey, const Job& job,
                   const std::vector<Curvature>& curvatures, Plan& plan) {
  Choices choices(job);
  // The loss is linear in the tokens' curvature, whichever weights the rounding then uses.
  for (const auto& [site, forecast] :
       forecast_sites(model, survey, plan, job, token_weights(curvatures, survey, 1))) {
    choices.add_site(site, plan[site], forecast, curvatures[site]);
  }
  choices.apply_to(plan);
}

}  // namespace quip::model::tuning
