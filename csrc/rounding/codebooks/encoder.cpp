#include "rounding/codebooks/encoder.h"

#include <utility>

#include "rounding/codebooks/grid.h"
#include "rounding/codebooks/trellis.h"

namespace quip::rounding {

at::Tensor column_order(Codebook codebook, int64_t width) {
  return codebook == Codebook::kTrellis ? TrellisEncoder::chain_order(width) : at::Tensor();
}

std::unique_ptr<Encoder> make_encoder(const at::Tensor& hessian, const Factorization& factorization,
                                      const Recipe& recipe, at::Generator generator) {
  if (recipe.codebook == Codebook::kTrellis) {
    return std::make_unique<TrellisEncoder>(factorization, recipe.coding());
  }
  return std::make_unique<GridEncoder>(hessian, factorization, recipe, std::move(generator));
}

}  // namespace quip::rounding
