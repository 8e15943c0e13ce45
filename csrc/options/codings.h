// Checks of a codebook and a width against the kernels' list. In each, `name` is what the message
// calls the width.
#pragma once

#include <algorithm>
#include <cstdint>
#include <string>

#include "kernels/codings.h"

namespace quip {

using kernels::Codebook;
using kernels::Coding;

inline constexpr int kMinBits = std::ranges::min(kernels::kCodings, {}, &Coding::bits).bits;
inline constexpr int kMaxBits = std::ranges::max(kernels::kCodings, {}, &Coding::bits).bits;

/// Whether `id` is the value of a Codebook.
bool is_codebook(int64_t id);

/// Between a codebook and its value of the option `codebook`.
Codebook named_codebook(const std::string& name);
const char* name_of(Codebook codebook);

bool has_width(Codebook codebook, int64_t bits);

/// Throws unless the codebook has that width.
const Coding& find_coding(Codebook codebook, int64_t bits, const char* name = "bits");

/// Throws unless `bits` is a width. The grid has them all.
inline void check_bits(int64_t bits, const char* name) { find_coding(Codebook::kGrid, bits, name); }

}  // namespace quip
