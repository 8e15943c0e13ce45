#include "rounding/fit.h"

#include <ATen/ATen.h>

#include <functional>
#include <limits>

#include "base/bands.h"
#include "base/exact_math.h"
#include "rounding/packing.h"

namespace quip::rounding {
namespace {

/// Some rows, rounded. They stand for `centred * scale`.
struct FittedRows {
  at::Tensor words;
  at::Tensor centred;  // (columns, rows): the levels less mid, or less `zero`
  at::Tensor scale;
  at::Tensor zero;
};

at::Tensor in_steps(const at::Tensor& values, const at::Tensor& scale) {
  return values / scale.clamp_min(std::numeric_limits<float>::min());
}

at::Tensor rms_of(const at::Tensor& weight) { return weight.square().mean(0).sqrt(); }

/// Rounds `weight` to levels that are `scale` apart in each row, and centred on zero.
FittedRows round_at_scale(const at::Tensor& weight, const at::Tensor& scale, const Encoder& encoder,
                          const Recipe& recipe) {
  const double mid = recipe.coding().mid();
  at::Tensor units = in_steps(weight, scale).add_(mid);
  if (recipe.clamp_first) units.clamp_(0, 2 * mid);
  const auto [levels, words] = encoder.round(units);
  return {words, levels.sub_(mid), scale};
}

/// With its levels c fixed, a row w loses least at the scale (w H cᵀ) / (c H cᵀ). Both arguments
/// come whitened.
at::Tensor least_squares_scale(const at::Tensor& weight, const at::Tensor& levels) {
  return ((weight * levels).sum(0) / levels.square().sum(0)).nan_to_num_(0, 0, 0);
}

/// The least-squares scale shrinks the signal a little, which adds up over the layers. The scale
/// (w H wᵀ) / (w H cᵀ) keeps the signal's size, but enlarges the noise. `restored` goes from 0, for
/// the first of these, to 1 for the second.
at::Tensor restoring_scale(const at::Tensor& weight, const at::Tensor& levels, double restored) {
  // Only a row that the levels fail to follow would need more than twice the least-squares scale.
  constexpr double kLeastShareKept = 0.5;
  const at::Tensor scale = least_squares_scale(weight, levels);
  const at::Tensor share_kept = scale * (weight * levels).sum(0) / weight.square().sum(0);
  return scale / share_kept.nan_to_num(1).clamp(kLeastShareKept, 1).pow(restored);
}

struct Trial {
  double range;
  double loss;
};

/// Rounds up to `rows` evenly spaced rows at several ranges, all in one pass. Returns the best.
Trial search_range(const at::Tensor& weight, int64_t rows, const Factorization& hessian,
                   const Encoder& encoder, const Recipe& recipe) {
  const Encoder::RangeSearch search = encoder.range_search();
  const int64_t candidates = search.candidates;
  const at::Tensor ranges =
      at::linspace(search.lowest, search.highest, candidates, weight.options());
  const at::Tensor sample =
      weight.slice(1, 0, weight.size(1), kernels::ceil_div(weight.size(1), rows));
  const at::Tensor scales = at::outer(ranges / recipe.coding().mid(), rms_of(sample)).flatten();
  const at::Tensor levels = hessian.whiten(
      round_at_scale(sample.repeat({1, candidates}), scales, encoder, recipe).centred);
  const at::Tensor wanted = hessian.whiten(sample).repeat({1, candidates});
  const at::Tensor of_rows =
      (wanted - levels * least_squares_scale(wanted, levels)).square().sum(0);
  const at::Tensor losses = of_rows.view({candidates, -1}).sum(1);
  const auto best = losses.argmin().item<int64_t>();
  return {ranges[best].item<double>(), losses[best].item<double>()};
}

/// OPTQ's grid: it spans a row's values and zero, shifted so that zero is one of its levels.
FittedRows fit_min_max(const at::Tensor& weight, const Encoder& encoder, double top) {
  const at::Tensor below = weight.amin(0).neg_().clamp_min_(0);
  const at::Tensor scale = storable((weight.amax(0).clamp_min_(0) + below) / top);
  const at::Tensor zero = in_steps(below, scale).round_().clamp_max_(top);
  const auto [levels, words] = encoder.round(in_steps(weight, scale).add_(zero));
  return {words, levels.sub_(zero), scale, zero};
}

/// Chooses the range that all rows of `weight` share. Returns the function that fits any of them.
std::function<FittedRows(const at::Tensor&)> row_fitter(const at::Tensor& weight,
                                                        const Factorization& hessian,
                                                        const Encoder& encoder,
                                                        const Recipe& recipe) {
  const double mid = recipe.coding().mid();
  if (recipe.min_max) {
    return [&, mid](const at::Tensor& rows) { return fit_min_max(rows, encoder, 2 * mid); };
  }
  if (recipe.range != 0) {
    const at::Tensor step = storable(rms_of(weight).square().mean().sqrt() * (recipe.range / mid));
    return [&, step](const at::Tensor& rows) {
      return round_at_scale(rows, step.expand({rows.size(1)}), encoder, recipe);
    };
  }
  const double step =
      search_range(weight, encoder.range_search().rows, hessian, encoder, recipe).range / mid;
  return [&, step](const at::Tensor& rows) {
    FittedRows fitted = round_at_scale(rows, rms_of(rows) * step, encoder, recipe);
    fitted.scale = storable(restoring_scale(hessian.whiten(rows), hessian.whiten(fitted.centred),
                                            recipe.gain_restored()));
    return fitted;
  };
}

}  // namespace

double trial_loss(const at::Tensor& weight, const Factorization& hessian, const Encoder& encoder,
                  const Recipe& recipe) {
  return search_range(weight, kernels::kTileRows, hessian, encoder, recipe).loss;
}

Fit fit_codes(const at::Tensor& weight, const Factorization& hessian, const Encoder& encoder,
              const Recipe& recipe, const OutputHessian& outputs, double output_damping) {
  const auto fit_rows = row_fitter(weight, hessian, encoder, recipe);
  const int64_t planes = kernels::column_tiles(weight.size(0)) * recipe.bits;
  at::Tensor words = at::zeros({weight.size(1), planes, 4}, weight.options().dtype(at::kByte));
  at::Tensor scale = at::zeros_like(weight[0]);
  at::Tensor zero = recipe.min_max ? at::zeros_like(scale) : at::Tensor();
  const auto fill = [&](const at::Tensor& rows, const at::Tensor& targets) {
    FittedRows part = fit_rows(targets);
    words.index_copy_(0, rows, part.words);
    scale.index_copy_(0, rows, part.scale);
    if (zero.defined()) zero.index_copy_(0, rows, part.zero);
    return part;
  };

  // Each rank leaves the others' rows zero, so a sum gathers them.
  const Ranks& ranks = recipe.ranks;
  if (outputs.matrix.defined()) {
    const auto round_rows = [&](const at::Tensor& rows, const at::Tensor& targets) {
      const at::Tensor rounded = at::zeros_like(targets);
      if (const auto [first, last] = ranks.share_of(rows.size(0)); first < last) {
        const FittedRows part =
            fill(rows.slice(0, first, last), targets.slice(1, first, last).contiguous());
        rounded.slice(1, first, last).addcmul_(part.centred, part.scale);
      }
      return ranks.sum(rounded);
    };
    round_two_sided(weight, outputs, output_damping, ranks, round_rows);
  } else {
    const auto [own_first, own_last] = ranks.share_of(weight.size(1));
    for_each_band(own_first, own_last, band_rows(weight), [&](int64_t first, int64_t last) {
      fill(at::arange(first, last, weight.options().dtype(at::kLong)),
           weight.slice(1, first, last).contiguous());
    });
  }
  for (const at::Tensor& part : {words, scale, zero}) {
    if (part.defined()) ranks.sum(part);
  }
  return {tiles_of(words, recipe.bits), scale, zero};
}

}  // namespace quip::rounding
