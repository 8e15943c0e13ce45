#include "options/codings.h"

#include <c10/util/Exception.h>

#include <string>

namespace quip {

bool is_codebook(int64_t id) {
  return std::ranges::any_of(kernels::kCodings, [&](const Coding& coding) {
    return static_cast<int64_t>(coding.codebook) == id;
  });
}

Codebook named_codebook(const std::string& name) {
  for (const Coding& coding : kernels::kCodings) {
    if (name == name_of(coding.codebook)) return coding.codebook;
  }
  TORCH_CHECK_VALUE(false, "quip: codebook must be 'auto', 'trellis' or 'grid', got '", name, "'");
}

const char* name_of(Codebook codebook) { return codebook == Codebook::kGrid ? "grid" : "trellis"; }

bool has_width(Codebook codebook, int64_t bits) {
  return std::ranges::any_of(kernels::kCodings, [&](const Coding& coding) {
    return coding.codebook == codebook && coding.bits == bits;
  });
}

const Coding& find_coding(Codebook codebook, int64_t bits, const char* name) {
  for (const Coding& coding : kernels::kCodings) {
    if (coding.codebook == codebook && coding.bits == bits) return coding;
  }
  std::string widths;
  for (const Coding& coding : kernels::kCodings) {
    if (coding.codebook == codebook) widths += c10::str(widths.empty() ? "" : ", ", coding.bits);
  }
  TORCH_CHECK_VALUE(!widths.empty(), "quip: there is no codebook ", static_cast<int>(codebook));
  TORCH_CHECK_VALUE(false, "quip: ", name, " must be ", widths.replace(widths.rfind(','), 1, " or"),
                    ", got ", bits);
}

}  // namespace quip
