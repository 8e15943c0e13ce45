// Tells one job from another, for a work folder and for processes that work together.
#pragma once

#include <quip/options.h>

#include <cstdint>

#include "model/sites/model.h"

namespace quip::model {

/// Of the sites' names, weights and biases.
uint32_t checksum_of(const Model& model);
/// Of the options that bear on the codes.
uint32_t checksum_of(const Options& options);

}  // namespace quip::model
