#pragma once

#include <quip/options.h>
#include <quip/report.h>

#include <vector>

#include "frontends/torchscript/batch.h"

namespace quip::torchscript {

/// quip::quantize, for batches that each name the method that takes them.
Report quantize_calls(torch::jit::Module& module, const std::vector<MethodCall>& calls,
                      const Options& options);

}  // namespace quip::torchscript
