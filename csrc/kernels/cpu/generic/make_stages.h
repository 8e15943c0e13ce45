// The generic source, instantiated for one instruction set.
#pragma once

#include "kernels/cpu/generic/attention.h"
#include "kernels/cpu/generic/backward.h"
#include "kernels/cpu/generic/dense_product.h"
#include "kernels/cpu/generic/input.h"
#include "kernels/cpu/generic/kronecker.h"
#include "kernels/cpu/generic/output.h"
#include "kernels/cpu/generic/round.h"
#include "kernels/cpu/generic/row.h"
#include "kernels/cpu/generic/slab_product.h"
#include "kernels/cpu/generic/stream_product.h"
#include "kernels/cpu/generic/viterbi.h"
#include "kernels/cpu/stages.h"

namespace quip::kernels::cpu {

/// Both products are exact, so the choice between them changes no sum.
template <typename Isa>
void multiply(const Product& product) {
  with_decoder(product.coding, [&]<typename Decoder>(Decoder) {
    if (product.tokens < kMinSlabTokens) return StreamProduct<Isa, Decoder>::run(product);
    SlabProduct<Isa>::template run<Decoder>(product);
  });
}

template <typename Isa>
void add_transposed(const Product& product, float* totals, int64_t stride) {
  with_decoder(product.coding, [&]<typename Decoder>(Decoder) {
    SlabProduct<Isa>::template add_transposed<Decoder>(product, totals, stride);
  });
}

template <typename Isa>
constexpr Stages make_stages() {
  return {.expand_factors = Kronecker<Isa>::expand_factors,
          .prepare_input = InputStage<Isa>::run,
          .multiply = multiply<Isa>,
          .finish_output = OutputStage<Isa>::run,
          .prepare_gradient = BackwardStages<Isa>::prepare,
          .add_transposed = add_transposed<Isa>,
          .add_row = RowDecoder<Isa>::add,
          .finish_gradient = BackwardStages<Isa>::finish,
          .narrow = Attention<Isa>::narrow,
          .attend = Attention<Isa>::attend,
          .attend_last = Attention<Isa>::attend_last,
          .round_float = round_rows<Isa, float>,
          .round_double = round_rows<Isa, double>,
          .round_trellis = Viterbi<Isa>::round_rows,
          .multiply_dense = DenseMultiplier<Isa>::run};
}

}  // namespace quip::kernels::cpu
