#include "options/codings.h"

#include <c10/util/Exception.h>

#include "kernels/layout.h"

namespace quip {

void check_bits(int64_t bits, const char* name) {
  TORCH_CHECK_VALUE(bits >= kernels::kMinBits && bits <= kernels::kMaxBits, "quip: ", name,
                    " must be 2, 3 or 4, got ", bits);
}

}  // namespace quip
