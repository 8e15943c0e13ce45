#include "rounding/codebooks/trellis.h"

#include <ATen/ATen.h>

#include "base/bands.h"
#include "base/dispatch.h"
#include "kernels/codebooks/trellis_search.h"
#include "rounding/linear_algebra.h"

namespace quip::rounding {
namespace {

using kernels::kStrandWeights;
using kernels::kTrellisMemory;
using kernels::TrellisBlock;

/// Runs one kernels::TrellisBlock in place, with the kernel of the tensors' device.
void round_trellis(const at::Tensor& target, const at::Tensor& nibbles, const at::Tensor& weight,
                   const at::Tensor& feedback, const at::Tensor& variances, int64_t bits) {
  static const auto op = find_operator<decltype(round_trellis)>("quip::_round_trellis");
  op.call(target, nibbles, weight, feedback, variances, bits);
}

/// Every column of whole tiles, as (byte, nibble in the byte, tile, weight of the strand).
at::Tensor chain_with_padding(int64_t width) {
  const int64_t tiles = kernels::column_tiles(width);
  return at::arange(tiles * kernels::kTileColumns, at::dtype(at::kLong))
      .view({tiles, kStrandWeights, 2, 4})
      .permute({3, 2, 0, 1})
      .flatten();
}

}  // namespace

at::Tensor TrellisEncoder::chain_order(int64_t width) {
  const at::Tensor columns = chain_with_padding(width);
  return columns.masked_select(columns < width);
}

TrellisEncoder::TrellisEncoder(const Factorization& factorization, const Coding& coding)
    : coding_(coding) {
  const at::Tensor pivots = factorization.pivots().flatten();
  const at::Tensor chain = chain_with_padding(pivots.size(0));
  length_ = chain.size(0);
  places_ = (chain < pivots.size(0)).nonzero().flatten().to(pivots.device());
  feedback_ = with_padding(with_padding(factorization.feedback(), 0), 1);
  variances_ = with_padding((pivots / pivots.max()).square(), 0);
}

at::Tensor TrellisEncoder::with_padding(const at::Tensor& values, int64_t dim) const {
  at::Tensor plain = values.to(at::kFloat).contiguous();
  if (places_.size(0) == length_) return plain;
  at::DimVector sizes(plain.sizes());
  sizes[dim] = length_;
  return at::zeros(sizes, plain.options()).index_copy_(dim, places_, plain);
}

Encoder::Rounded TrellisEncoder::round(const at::Tensor& weight) const {
  const at::Tensor weights = with_padding(weight, 0);
  const at::Tensor target = weights.clone();
  const int64_t rows = weights.size(1);
  const auto planes_in = [&](int64_t columns) { return columns / kStrandWeights * coding_.bits; };
  const at::Tensor nibbles =
      at::zeros({kTrellisMemory + planes_in(length_), rows}, weights.options().dtype(at::kByte));
  for_each_band(0, length_, TrellisBlock::kMaxColumns, [&](int64_t first, int64_t last) {
    const auto seen = [&](const at::Tensor& values, int64_t dim = 0) {
      return values.slice(dim, first, last + kernels::lookahead_columns(coding_.bits));
    };
    round_trellis(
        seen(target), nibbles.slice(0, planes_in(first), kTrellisMemory + planes_in(last)),
        seen(weights), seen(seen(feedback_), 1).contiguous(), seen(variances_), coding_.bits);
    add_product(target.slice(0, last), feedback_.slice(0, last).slice(1, first, last),
                weights.slice(0, first, last) - target.slice(0, first, last));
  });

  // (byte, nibble in the byte, plane, row)
  const at::Tensor strands = nibbles.slice(0, kTrellisMemory).view({4, 2, -1, rows});
  const at::Tensor words = strands.select(1, 0).add(strands.select(1, 1), 16).permute({2, 1, 0});
  return {target.index_select(0, places_), words};
}

Encoder::RangeSearch TrellisEncoder::range_search() const {
  // A trial costs far more than on the grid, and the loss is flatter around its least.
  return {.lowest = coding_.range, .highest = 1.2 * coding_.range, .candidates = 3, .rows = 32};
}

}  // namespace quip::rounding
