#include "model/tuning/budget.h"

#include <c10/util/Exception.h>

#include <algorithm>

namespace quip::model::tuning {

double Candidate::bytes_at(double width) const {
  return static_cast<double>(bytes) +
         (width - static_cast<double>(bits)) * static_cast<double>(bytes_per_bit);
}

std::vector<int64_t> spend(const std::vector<Candidate>& candidates, double budget) {
  // A step from one width of a layer's codebook to the next.
  struct Upgrade {
    size_t layer;
    int64_t from;
    int64_t to;
    double bytes;
    double saving_per_byte;
  };
  std::vector<Upgrade> upgrades;
  std::vector<int64_t> widths;
  double spent = 0;
  for (const Candidate& layer : candidates) {
    const Coding& trial = find_coding(layer.codebook, layer.bits);
    const Coding* narrower = nullptr;
    for (const Coding& coding : kernels::kCodings) {
      if (coding.codebook != layer.codebook || (layer.fixed && coding.bits != layer.bits)) continue;
      if (narrower == nullptr) {
        widths.push_back(coding.bits);
        spent += layer.bytes_at(coding.bits);
      } else {
        const double share = (narrower->distortion - coding.distortion) / trial.distortion;
        const double bytes = layer.bytes_at(coding.bits) - layer.bytes_at(narrower->bits);
        upgrades.push_back(
            {widths.size() - 1, narrower->bits, coding.bits, bytes, share * layer.cost / bytes});
      }
      narrower = &coding;
    }
  }
  TORCH_CHECK_VALUE(spent <= budget, "quip: size must be at least ", static_cast<int64_t>(spent),
                    " bytes for this model, got ", static_cast<int64_t>(budget));

  // A layer's second bit saves less than its first for the same bytes, so it comes later.
  std::ranges::stable_sort(upgrades, std::greater(), &Upgrade::saving_per_byte);
  for (const Upgrade& upgrade : upgrades) {
    if (widths[upgrade.layer] != upgrade.from || spent + upgrade.bytes > budget) continue;
    spent += upgrade.bytes;
    widths[upgrade.layer] = upgrade.to;
  }
  return widths;
}

}  // namespace quip::model::tuning
