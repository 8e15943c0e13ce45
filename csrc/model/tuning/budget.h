// Chooses the layers' widths so that a size budget lowers the loss most.
#pragma once

#include <cstdint>
#include <vector>

#include "options/codings.h"

namespace quip::model::tuning {

/// A layer, as measured in a trial quantization.
struct Candidate {
  Codebook codebook = Codebook::kGrid;
  int64_t bits = 0;
  int64_t bytes = 0;
  /// The bytes that one more bit per weight adds.
  int64_t bytes_per_bit = 0;
  /// What the layer's error added to the loss.
  double cost = 0;
  /// Whether the user chose its width.
  bool fixed = false;

  double bytes_at(double width) const;
};

/// A width for each candidate. Throws if even the narrowest exceed `budget` bytes.
std::vector<int64_t> spend(const std::vector<Candidate>& candidates, double budget);

}  // namespace quip::model::tuning
