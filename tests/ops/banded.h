// A layer in bands, rounded from a weight whose rows have much in common.
#pragma once

#include "format/state.h"
#include "rounding/method.h"
#include "tests/support.h"

namespace quip::testing {

inline LayerState banded_state(const at::Tensor& weight, std::vector<Band> bands,
                               bool tied = true) {
  Recipe recipe = resolve(Options().codebook("trellis"), 2, tied);
  recipe.bands = std::move(bands);
  rounding::Statistics statistics;
  statistics.add(activations(1000, weight.size(1)));
  return format::store(
      rounding::quantize(weight, {}, std::move(statistics).finish(), recipe, 0).matrix);
}

inline at::Tensor rows_about_a_mean(int64_t rows, int64_t columns) {
  return at::randn({rows, columns}) + 3 * at::randn({columns});
}

}  // namespace quip::testing
