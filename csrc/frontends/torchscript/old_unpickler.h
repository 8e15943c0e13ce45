#pragma once

#include <string>
#include <vector>

namespace quip::torchscript {

/// The torch.save archive at `path`, rewritten without the opcodes APPEND and SETITEM. Python uses
/// them for a list or dict of one element, and torch 1.13 cannot read them.
std::vector<char> for_old_unpickler(const std::string& path);

}  // namespace quip::torchscript
