// What rounding knows of a codebook: how a band of rows becomes levels and packed bytes. The
// kernels' side of it is kernels/codebooks/decoder.h.
#pragma once

#include <ATen/core/Generator.h>
#include <ATen/core/Tensor.h>

#include <memory>

#include "options/recipe.h"
#include "rounding/ldlq.h"

namespace quip::rounding {

/// A codebook's rounding, prepared for one Hessian.
class Encoder {
 public:
  struct Rounded {
    at::Tensor levels;  // (columns, rows), from 0 to the coding's top
    at::Tensor words;   // the same rows packed, as words_by_row gives them
  };

  /// The ranges to try for a matrix, evenly spaced, and how many of its rows to try them on.
  struct RangeSearch {
    double lowest;
    double highest;
    int64_t candidates;
    int64_t rows;
  };

  virtual ~Encoder() = default;

  /// `weight` is (columns, rows), in units of levels.
  virtual Rounded round(const at::Tensor& weight) const = 0;

  virtual RangeSearch range_search() const = 0;
};

/// The order in which a codebook rounds the columns, or undefined for first to last. Its encoder
/// takes the Hessian and the weights in that order, and packs them in the matrix's own.
at::Tensor column_order(Codebook codebook, int64_t width);

/// The encoder of the recipe's codebook. `factorization` is that of `hessian`. `generator`, on the
/// CPU, serves stochastic rounding.
std::unique_ptr<Encoder> make_encoder(const at::Tensor& hessian, const Factorization& factorization,
                                      const Recipe& recipe, at::Generator generator);

}  // namespace quip::rounding
