// The stages around the transposed product, which takes a gradient from a layer's outputs to its
// inputs. A row of the weight is the gradient of one output, so an embedding needs the last too.
#pragma once

#include <cstdint>
#include <cstring>

#include "kernels/cpu/generic/input.h"
#include "kernels/cpu/generic/output.h"

namespace quip::kernels::cpu {

template <typename Isa>
class BackwardStages {
 public:
  static TokenScale prepare(const Layer& rows, Scalar scalar, const void* gradient, float* scaled,
                            int8_t* activations) {
    const BFloat16Bits* row_scale = rows.row_scale;
    const BFloat16Bits* out_scale = rows.out_scale;
    const float* centre_output = rows.centre_output;
    Floats common{};
    Floats share{};
    with_format<Isa>(scalar, [&]<typename Format>(Format) {
      const auto* given = static_cast<const typename Format::Element*>(gradient);
      for_each_vector<Isa>(rows.output.width, [&](int64_t i, int64_t count) QUIP_INLINE {
        Floats own = __builtin_convertvector(Format::read(given + i, count), Floats);
        if (out_scale) own *= BFloatFormat<Isa>::read(out_scale + i, count);
        common += own;
        if (centre_output) share += own * load<Isa>(centre_output + i, count);
        store<Isa>(scaled + i, own * BFloatFormat<Isa>::read(row_scale + i, count));
      });
    });
    TokenScale scale{.unit = 1, .common = total(common), .share = total(share)};
    InputStage<Isa>::quantize(scaled, rows.output.width, activations, scale);
    if constexpr (kNarrow<Isa>) {
      scale.safe_steps =
          safe_steps_of<Isa>(activations, rows.output.width, operand_top<Isa>(rows.coding.top));
    }
    return scale;
  }

  static void finish(const Layer& layer, const RowSums& sums, const Workspace& memory,
                     Scalar scalar, void* output) {
    const Rotation& rotation = layer.input;
    Workspace workspace = memory;
    Kronecker<Isa>::rotate(rotation, /*transposed=*/true, workspace);
    if (rotation.permutation) OutputStage<Isa>::scatter(rotation, workspace.front, workspace.back);
    float* values = rotation.permutation ? workspace.back : workspace.front;

    const auto read = [](const BFloat16Bits* vector, int64_t i, int64_t count) QUIP_INLINE {
      return vector ? BFloatFormat<Isa>::read(vector + i, count) : Floats{};
    };
    const auto centre_at = [&](int64_t i, int64_t count) QUIP_INLINE {
      return read(layer.centre, i, count) + read(layer.fine_centre, i, count);
    };
    Floats along_centre{};
    for_each_vector<Isa>(rotation.features, [&](int64_t i, int64_t count) QUIP_INLINE {
      const Floats own = load<Isa>(values + i, count) * read(layer.in_scale, i, count) +
                         sums.common * read(layer.mean_row, i, count);
      store<Isa>(values + i, own);
      along_centre += own * centre_at(i, count);
    });
    // The product with the centre becomes the stored one, as for a token's share.
    const float missing = layer.centre_output ? sums.share - total(along_centre) : 0;
    with_format<Isa>(scalar, [&]<typename Format>(Format) {
      auto* results = static_cast<typename Format::Element*>(output);
      for_each_vector<Isa>(rotation.features, [&](int64_t i, int64_t count) QUIP_INLINE {
        const Floats gain = read(layer.in_scale, i, count);
        const Floats own = load<Isa>(values + i) + missing * gain * (gain * centre_at(i, count));
        Format::write(results + i, __builtin_convertvector(own, typename Format::Reals), count);
      });
    });
  }

 private:
  using Floats = typename Isa::Floats;

  static float total(Floats values) { return reduce<Isa, float>(values, Sum<Isa>{}); }
};

}  // namespace quip::kernels::cpu
