#pragma once

#include <quip/options.h>

#include <string>

namespace quip {

/// Reads and validates a JSON object of options by name. A null leaves an option at its default.
Options options_from_json(const std::string& text);

/// The options that bear on the rounding and are set, as a JSON object.
std::string rounding_options_as_json(const Options& options);

}  // namespace quip
