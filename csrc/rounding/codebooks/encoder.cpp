#include "rounding/codebooks/encoder.h"

#include <utility>

#include "rounding/codebooks/grid.h"

namespace quip::rounding {

std::unique_ptr<Encoder> make_encoder(const at::Tensor& hessian, const Factorization& factorization,
                                      const Recipe& recipe, at::Generator generator) {
  return std::make_unique<GridEncoder>(hessian, factorization, recipe, std::move(generator));
}

}  // namespace quip::rounding
