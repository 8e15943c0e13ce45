// Copies of a module with its layers replaced.
#pragma once

#include <torch/csrc/jit/api/module.h>

#include <vector>

#include "frontends/torchscript/draft.h"
#include "model/sites/model.h"

namespace quip::torchscript {

/// Each use of a site that may be quantized calls the current probe.
torch::jit::Module with_probes(const torch::jit::Module& module,
                               const std::vector<model::Site>& sites);

/// Each site that has a state calls quip's operators. The state lies in buffers beside where the
/// weight was: `weight` becomes `weight_codes`, `weight_row_scale` and so on.
Rebuilt with_states(const torch::jit::Module& module, const std::vector<model::Site>& sites,
                    const model::States& states);

}  // namespace quip::torchscript
