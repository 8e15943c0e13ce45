// Checks of a codebook and a width against the kernels' list.
#pragma once

#include <cstdint>

namespace quip {

/// Throws unless `bits` is a supported width. `name` is the argument's name in the message.
void check_bits(int64_t bits, const char* name);

}  // namespace quip
