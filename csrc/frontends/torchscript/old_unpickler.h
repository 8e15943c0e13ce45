#pragma once

#include <string>

namespace quip::torchscript {

/// A pickle without the opcodes APPEND and SETITEM. Python uses them for a list or dict of one
/// element, and torch 1.13 cannot read them.
std::string with_plural_opcodes(std::string pickle);

}  // namespace quip::torchscript
