#pragma once

#include <cstdint>

namespace quip {

/// Consecutive rows of a weight that have one width. Only a vocabulary's head, or a stack of
/// experts, has several bands.
struct Band {
  int64_t rows = 0;
  int64_t bits = 0;

  bool operator==(const Band& other) const { return rows == other.rows && bits == other.bits; }
};

}  // namespace quip
