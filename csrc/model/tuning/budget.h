// Spends bytes where they lower the loss most.
#pragma once

#include <cstdint>
#include <vector>

namespace quip::model::tuning {

/// Some rows at one width.
struct Rung {
  int64_t bits = 0;
  double bytes = 0;
  /// What their error adds to the loss.
  double loss = 0;
};

/// The widths that those rows may take, in rising order. Each step saves less for a byte than the
/// one before.
using Ladder = std::vector<Rung>;

double least_bytes(const std::vector<Ladder>& ladders);

/// A width from each ladder, within `budget` bytes unless even the lowest rungs exceed that.
std::vector<int64_t> spend(const std::vector<Ladder>& ladders, double budget);

}  // namespace quip::model::tuning
