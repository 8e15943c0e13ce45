#pragma once

#include <quip/options.h>

#include <string>

namespace quip {

/// Valid options from a JSON object of them by name. A null leaves an option at its default.
Options options_from_json(const std::string& text);

}  // namespace quip
