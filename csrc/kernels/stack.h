// What a kernel sees of a stack: layers of one shape, of which each token picks a few.
#pragma once

#include <cstdint>
#include <span>

#include "kernels/layer.h"

namespace quip::kernels {

inline constexpr int kMaxExperts = 4096;

/// Where an expert's codes are, and how they decode.
struct ExpertCodes {
  /// The sum of the bits of the experts before it.
  uint16_t planes_before;
  uint8_t codebook;
  uint8_t bits;
};

struct Stack {
  /// Expert 0.
  Layer first;
  int count = 0;
  /// In elements, from one expert's array to the next one's. Zero if all share one.
  struct Strides {
    int centre, in_scale, row_scale, out_scale, bias;
    int in_factors, in_permutation, out_factors, out_permutation;
  } strides{};

  QUIP_HOST_DEVICE Layer expert(int64_t index, ExpertCodes codes) const {
    Layer layer = first;
    layer.coding = with_decoder({static_cast<Codebook>(codes.codebook), codes.bits}, [&](auto of) {
      return Coding{static_cast<Codebook>(codes.codebook), of.kBits, of.kTop};
    });
    layer.codes += packed_bytes(first.output.width, first.input.width, codes.planes_before);
    const auto advance = [index](auto*& array, int stride) {
      if (array) array += index * stride;
    };
    advance(layer.centre, strides.centre);
    advance(layer.fine_centre, strides.centre);
    advance(layer.in_scale, strides.in_scale);
    advance(layer.row_scale, strides.row_scale);
    advance(layer.row_zero, strides.row_scale);
    advance(layer.out_scale, strides.out_scale);
    advance(layer.bias, strides.bias);
    advance(layer.centre_output, strides.bias);
    advance(layer.input.factors, strides.in_factors);
    advance(layer.input.permutation, strides.in_permutation);
    advance(layer.output.factors, strides.out_factors);
    advance(layer.output.permutation, strides.out_permutation);
    return layer;
  }

  bool shares_input_transform() const {
    return (strides.centre | strides.in_scale | strides.in_factors | strides.in_permutation) == 0;
  }
};

/// A slot is one token's use of one expert. A call's Tokens count slots, and have an output for
/// each.
struct Slots {
  /// For each slot. One that is out of range names no expert, and its output is zero.
  const int64_t* experts = nullptr;
  /// So many consecutive slots read one row of the input.
  int64_t per_input = 1;
};

}  // namespace quip::kernels
