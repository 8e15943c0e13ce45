// Finds the quantized layers of a TorchScript model.
#pragma once

#include <quip/report.h>

#include <vector>

#include "frontends/torchscript/draft.h"

namespace quip::torchscript {

/// A row for each state that the model stores and gives to one of quip's operators.
std::vector<LayerReport> quantized_rows(const Draft& draft);

}  // namespace quip::torchscript
