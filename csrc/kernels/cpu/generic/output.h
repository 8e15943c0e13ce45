// The stage after the product, for one token: the levels' centre, row scales, rotation, permutation
// and bias.
#pragma once

#include <cstdint>
#include <cstring>

#include "kernels/cpu/generic/kronecker.h"
#include "kernels/cpu/generic/scalars.h"
#include "kernels/cpu/generic/vector.h"
#include "kernels/cpu/stages.h"
#include "kernels/layout.h"

namespace quip::kernels::cpu {

template <typename Isa>
class OutputStage {
 public:
  static void run(const Layer& layer, const uint32_t* sums, const TokenScale& scale,
                  const Workspace& memory, Scalar scalar, void* output) {
    const Rotation& rotation = layer.output;
    Workspace workspace = memory;
    scale_rows(layer, sums, scale, workspace.front);
    Kronecker<Isa>::rotate(rotation, /*transposed=*/true, workspace);
    if (rotation.permutation) scatter(rotation, workspace.front, workspace.back);
    const float* rotated = rotation.permutation ? workspace.back : workspace.front;
    with_format<Isa>(scalar, [&]<typename Format>(Format) {
      write<Format>(layer, rotated, scale, static_cast<typename Format::Element*>(output));
    });
  }

  static void scatter(const Rotation& rotation, const float* source, float* target) {
    const auto features = static_cast<uint32_t>(rotation.features);
    std::memset(target, 0, features * sizeof(float));
    for (uint32_t i = 0; i < features; ++i) {
      const auto feature = static_cast<uint32_t>(rotation.permutation[i]);
      if (feature < features) target[feature] = source[i];
    }
  }

 private:
  using Floats = typename Isa::Floats;

  // Writes twice the sum of (level - mid) * activation, times the row's scale. Doubled, the sum is
  // an integer, so mid comes off exactly. A row's zero point then takes mid's place.
  static void scale_rows(const Layer& layer, const uint32_t* sums, const TokenScale& scale,
                         float* rows) {
    const uint32_t offset = layer.coding.top * scale.sum;
    const auto top = static_cast<float>(layer.coding.top);
    const auto total = static_cast<float>(static_cast<int32_t>(scale.sum));
    const BFloat16Bits* row_scale = layer.row_scale;
    const BFloat16Bits* row_zero = layer.row_zero;
    for_each_vector<Isa>(layer.output.width, [&](int64_t i, int64_t count) QUIP_INLINE {
      Floats doubled =
          __builtin_convertvector(typename Isa::Ints(2 * load<Isa>(sums + i) - offset), Floats);
      if (row_zero) doubled += (top - 2 * BFloatFormat<Isa>::read(row_zero + i, count)) * total;
      store<Isa>(rows + i, doubled * BFloatFormat<Isa>::read(row_scale + i, count));
    });
  }

  template <typename Format>
  static void write(const Layer& layer, const float* rotated, const TokenScale& scale,
                    typename Format::Element* output) {
    using Reals = typename Format::Reals;
    const float half_step = scale.step / 2;
    const float common = scale.common;
    const float share = scale.share;
    const auto unit = static_cast<typename Format::Real>(scale.unit);
    const BFloat16Bits* out_scale = layer.out_scale;
    const float* centre_output = layer.centre_output;
    const float* bias = layer.bias;
    for_each_vector<Isa>(layer.output.features, [&](int64_t i, int64_t count) QUIP_INLINE {
      Floats scaled = load<Isa>(rotated + i) * half_step + common;
      if (centre_output) scaled += share * load<Isa>(centre_output + i, count);
      if (out_scale) scaled *= BFloatFormat<Isa>::read(out_scale + i, count);
      Reals y = __builtin_convertvector(scaled, Reals) * unit;
      if (bias) y += __builtin_convertvector(load<Isa>(bias + i, count), Reals);
      Format::write(output + i, y, count);
    });
  }
};

}  // namespace quip::kernels::cpu
