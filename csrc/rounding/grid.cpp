#include "rounding/grid.h"

#include <ATen/ATen.h>

#include <array>
#include <cmath>
#include <functional>
#include <limits>

#include "base/bands.h"
#include "base/exact_math.h"
#include "kernels/layout.h"
#include "rounding/two_sided.h"

namespace quip::rounding {
namespace {

double mid_of(int64_t bits) { return kernels::grid_mid(static_cast<int>(bits)); }

at::Tensor in_steps(const at::Tensor& values, const at::Tensor& scale) {
  return values / scale.clamp_min(std::numeric_limits<float>::min());
}

at::Tensor rms_of(const at::Tensor& weight) { return weight.square().mean(0).sqrt(); }

at::Tensor as_rows_of_bytes(const at::Tensor& codes) {
  return codes.to(at::kByte).t().contiguous();
}

/// The levels, codes - mid, of `weight` on a grid with a step of `scale` in each row.
at::Tensor round_to_levels(const at::Tensor& weight, const at::Tensor& scale,
                           const Rounder& rounder, const Recipe& recipe) {
  const double mid = mid_of(recipe.bits);
  at::Tensor units = in_steps(weight, scale).add_(mid);
  if (recipe.clamp_first) units.clamp_(0, 2 * mid);
  return rounder.round(units).sub_(mid);
}

/// With its levels c fixed, a row loses least at the scale (w H cᵀ) / (c H cᵀ). Both come whitened.
at::Tensor least_squares_scale(const at::Tensor& weight, const at::Tensor& levels) {
  return ((weight * levels).sum(0) / levels.square().sum(0)).nan_to_num_(0, 0, 0);
}

/// That scale shrinks the signal a little, in layer after layer. (w H wᵀ) / (w H cᵀ) keeps its
/// size.
at::Tensor unit_gain_scale(const at::Tensor& weight, const at::Tensor& levels) {
  // Only a row that the grid fails to follow would need more.
  constexpr double kLeastShareKept = 0.5;
  const at::Tensor scale = least_squares_scale(weight, levels);
  const at::Tensor share_kept = scale * (weight * levels).sum(0) / weight.square().sum(0);
  return scale / share_kept.nan_to_num(1).clamp(kLeastShareKept, 1);
}

/// Rounds a sample of rows at several ranges, all in one pass, and gives the one that loses least.
double search_range(const at::Tensor& weight, const Factorization& hessian, const Rounder& rounder,
                    const Recipe& recipe) {
  constexpr int64_t kCandidates = 8;
  constexpr int64_t kSampleRows = 64;
  // From the best range for nearest rounding of a Gaussian upwards: feedback widens the targets.
  const double lowest = std::array{1.45, 2.0, 2.45}.at(recipe.bits - kernels::kMinBits);
  const at::Tensor ranges = at::linspace(lowest, lowest + 1.05, kCandidates, weight.options());

  const int64_t step = kernels::ceil_div(weight.size(1), kSampleRows);
  const auto sample = [&](const at::Tensor& rows) {
    return rows.slice(-1, 0, rows.size(-1), step);
  };
  const at::Tensor scales =
      at::outer(ranges / mid_of(recipe.bits), rms_of(sample(weight))).flatten();
  const at::Tensor levels = hessian.whiten(
      round_to_levels(sample(weight).repeat({1, kCandidates}), scales, rounder, recipe));
  const at::Tensor wanted = hessian.whiten(sample(weight)).repeat({1, kCandidates});
  const at::Tensor losses = (wanted - levels * least_squares_scale(wanted, levels)).square().sum(0);
  return ranges[losses.view({kCandidates, -1}).sum(1).argmin().item<int64_t>()].item<double>();
}

/// OPTQ's grid: it spans a row's values and zero, shifted so that zero is one of its levels.
GridFit fit_min_max(const at::Tensor& weight, const Rounder& rounder, int64_t bits) {
  const double top = 2 * mid_of(bits);
  const at::Tensor below = weight.amin(0).neg_().clamp_min_(0);
  const at::Tensor scale = storable((weight.amax(0).clamp_min_(0) + below) / top);
  const at::Tensor zero = in_steps(below, scale).round_().clamp_max_(top);
  return {.codes = as_rows_of_bytes(rounder.round(in_steps(weight, scale).add_(zero))),
          .row_scale = scale,
          .row_zero = zero};
}

/// Settles what all rows of `weight` share, and gives the function that fits any of them.
std::function<GridFit(const at::Tensor&)> row_fitter(const at::Tensor& weight,
                                                     const Factorization& hessian,
                                                     const Rounder& rounder, const Recipe& recipe) {
  if (recipe.min_max) {
    return [&](const at::Tensor& rows) { return fit_min_max(rows, rounder, recipe.bits); };
  }
  const double mid = mid_of(recipe.bits);
  if (recipe.range != 0) {
    const at::Tensor step = storable(rms_of(weight).square().mean().sqrt() * (recipe.range / mid));
    return [&, mid, step](const at::Tensor& rows) -> GridFit {
      const at::Tensor scale = step.expand({rows.size(1)});
      return {as_rows_of_bytes(round_to_levels(rows, scale, rounder, recipe).add_(mid)), scale};
    };
  }
  const double range = search_range(weight, hessian, rounder, recipe);
  return [&, mid, range](const at::Tensor& rows) -> GridFit {
    const at::Tensor levels = round_to_levels(rows, rms_of(rows) * (range / mid), rounder, recipe);
    const auto refit = recipe.tied ? least_squares_scale : unit_gain_scale;
    const at::Tensor scale = storable(refit(hessian.whiten(rows), hessian.whiten(levels)));
    return {as_rows_of_bytes(levels.add_(mid)), scale};
  };
}

}  // namespace

GridFit fit_grid(const at::Tensor& weight, const Factorization& hessian, const Rounder& rounder,
                 const Recipe& recipe, const at::Tensor& output_hessian) {
  const auto fit_rows = row_fitter(weight, hessian, rounder, recipe);
  GridFit whole{at::zeros({weight.size(1), weight.size(0)}, weight.options().dtype(at::kByte)),
                at::zeros_like(weight[0]),
                recipe.min_max ? at::zeros_like(weight[0]) : at::Tensor()};
  const auto fill = [&](const at::Tensor& rows, const at::Tensor& targets) {
    GridFit part = fit_rows(targets);
    whole.codes.index_copy_(0, rows, part.codes);
    whole.row_scale.index_copy_(0, rows, part.row_scale);
    if (recipe.min_max) whole.row_zero.index_copy_(0, rows, part.row_zero);
    return part;
  };
  if (output_hessian.defined()) {
    round_two_sided(weight, output_hessian, [&](const at::Tensor& rows, const at::Tensor& targets) {
      const GridFit part = fill(rows, targets);
      const at::Tensor codes = part.codes.t().to(at::kFloat);
      return (recipe.min_max ? codes - part.row_zero : codes - mid_of(recipe.bits)) *
             part.row_scale;
    });
    return whole;
  }
  const auto [own_first, own_last] = recipe.ranks.share_of(weight.size(1));
  for_each_band(own_first, own_last, band_rows(weight), [&](int64_t first, int64_t last) {
    fill(at::arange(first, last, weight.options().dtype(at::kLong)),
         weight.slice(1, first, last).contiguous());
  });
  for (const at::Tensor& part : {whole.codes, whole.row_scale, whole.row_zero}) {
    if (part.defined()) recipe.ranks.sum(part);
  }
  return whole;
}

}  // namespace quip::rounding
