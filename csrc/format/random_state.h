#pragma once

#include <quip/layer_state.h>
#include <quip/options.h>

namespace quip::format {

/// A layer with random codes and scales, and the entries and factors that `options` would give it.
/// It runs as fast as a real one, and takes no calibration: for benchmarks and tests.
LayerState random_state(int64_t in_features, int64_t out_features, const Options& options,
                        bool tied = false);

}  // namespace quip::format
