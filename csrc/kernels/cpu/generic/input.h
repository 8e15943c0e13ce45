// The stage before the product, for one token: centre, scale, permutation, rotation and rounding to
// int8.
#pragma once

#include <cstdint>
#include <cstring>

#include "kernels/cpu/generic/digits.h"
#include "kernels/cpu/generic/kronecker.h"
#include "kernels/cpu/generic/safe_steps.h"
#include "kernels/cpu/generic/scalars.h"
#include "kernels/cpu/generic/vector.h"
#include "kernels/cpu/stages.h"
#include "kernels/layout.h"

namespace quip::kernels::cpu {

template <typename Isa>
class InputStage {
 public:
  static TokenScale run(const Layer& layer, const Tokens& tokens, int64_t token,
                        const Workspace& memory, int8_t* activations) {
    const Rotation& rotation = layer.input;
    Workspace workspace = memory;
    float* scaled = rotation.permutation ? workspace.back : workspace.front;
    TokenScale result = with_format<Isa>(tokens.scalar, [&]<typename Format>(Format) {
      const auto* input = static_cast<const typename Format::Element*>(tokens.input);
      return scale<Format>(layer, input + token * rotation.features, scaled);
    });
    if (rotation.permutation) gather(rotation, scaled, workspace.front);
    std::memset(workspace.front + rotation.features, 0,
                (rotation.width - rotation.features) * sizeof(float));
    Kronecker<Isa>::rotate(rotation, /*transposed=*/false, workspace);
    quantize(workspace.front, rotation.width, activations, result);
    if constexpr (kNarrow<Isa>) {
      if (tokens.count >= kMinSlabTokens) {
        result.safe_steps =
            safe_steps_of<Isa>(activations, rotation.width, operand_top<Isa>(layer.coding.top));
      }
    }
    return result;
  }

  static void quantize(float* values, int64_t width, int8_t* activations, TokenScale& scale) {
    static_assert(kTileColumns <= kSlack);
    std::memset(values + width, 0, kTileColumns * sizeof(float));
    const int64_t padded = (width + kTileColumns - 1) / kTileColumns * kTileColumns;

    // Compared as integers, a NaN is larger than any number.
    Ints peaks{};
    for (int64_t i = 0; i < padded; i += Isa::kLanes) {
      peaks = larger(Ints(load<Isa>(values + i)) & 0x7fffffff, peaks);
    }
    const int32_t peak_bits = reduce<Isa, int32_t>(peaks, larger);
    const bool finite = peak_bits < 0x7f800000;
    const float peak = larger(__builtin_bit_cast(float, peak_bits), 0x1p-100F);

    // Adding 1.5 * 2^23 leaves the nearest integer in the low bits.
    const Floats shifter = broadcast<Isa>(0x1.8p23F);
    const Floats gain = broadcast<Isa>(127 / peak);
    Words sums{};
    for (int64_t i = 0; i < padded; i += Isa::kLanes) {
      const Words rounded =
          Words(Isa::multiply_add(load<Isa>(values + i), gain, shifter)) - Words(shifter);
      store<Isa>(activations + i, Isa::to_bytes(rounded));
      sums += rounded;
    }
    scale.step = finite ? peak / 127 : __builtin_nanf("");
    scale.sum = reduce<Isa, uint32_t>(sums, add);
  }

 private:
  using Floats = typename Isa::Floats;
  using Ints = typename Isa::Ints;
  using Words = typename Isa::Words;

  static constexpr Larger<Isa> larger{};
  static constexpr Sum<Isa> add{};

  // Writes in_scale * (input - share * centre) / unit. The unit is a power of two near the largest
  // value: dividing by it is exact, and leaves nothing to overflow or underflow.
  template <typename Format>
  static TokenScale scale(const Layer& layer, const typename Format::Element* input,
                          float* scaled) {
    using Real = typename Format::Real;
    using Reals = typename Format::Reals;
    const int64_t features = layer.input.features;
    const BFloat16Bits* centre = layer.centre;
    const BFloat16Bits* fine_centre = layer.fine_centre;
    const BFloat16Bits* in_scale = layer.in_scale;
    const auto centre_at = [&](int64_t i, int64_t count) QUIP_INLINE {
      const Floats coarse = BFloatFormat<Isa>::read(centre + i, count);
      return fine_centre ? coarse + BFloatFormat<Isa>::read(fine_centre + i, count) : coarse;
    };
    // A whole centre comes off before the unit is chosen, and a share of it after.
    const bool has_share = layer.centre_output != nullptr;
    const bool is_shifted = centre != nullptr && !has_share;
    const auto value_at = [&](int64_t i, int64_t count) QUIP_INLINE {
      const Reals x = Format::read(input + i, count);
      return is_shifted ? x - __builtin_convertvector(centre_at(i, count), Reals) : x;
    };

    Reals peaks{};
    for_each_vector<Isa>(features, [&](int64_t i, int64_t count) QUIP_INLINE {
      const Reals x = value_at(i, count);
      peaks = larger(larger(x, -x), peaks);
    });
    const double unit = unit_near<Real>(reduce<Isa, Real>(peaks, larger));
    const auto inverse = static_cast<Real>(1 / unit);
    const auto in_units = [&](int64_t i, int64_t count) QUIP_INLINE {
      return __builtin_convertvector(value_at(i, count) * inverse, Floats);
    };

    Floats shares{};
    for_each_vector<Isa>(has_share ? features : 0, [&](int64_t i, int64_t count) QUIP_INLINE {
      const Floats gain = BFloatFormat<Isa>::read(in_scale + i, count);
      shares += (gain * in_units(i, count)) * (gain * centre_at(i, count));
    });
    const float share = reduce<Isa, float>(shares, add);

    const BFloat16Bits* mean_row = layer.mean_row;
    Floats common{};
    for_each_vector<Isa>(features, [&](int64_t i, int64_t count) QUIP_INLINE {
      Floats rest = in_units(i, count);
      if (has_share) rest -= share * centre_at(i, count);
      store<Isa>(scaled + i, rest * BFloatFormat<Isa>::read(in_scale + i, count));
      if (mean_row) common += rest * BFloatFormat<Isa>::read(mean_row + i, count);
    });
    return {.unit = unit, .common = reduce<Isa, float>(common, add), .share = share};
  }

  // Rounds down to a power of two such that both it and its inverse are normal numbers of `Real`.
  template <typename Real>
  static double unit_near(double peak) {
    constexpr double kLimit = sizeof(Real) == sizeof(float) ? 0x1p126 : 0x1p1022;
    constexpr uint64_t kExponent = uint64_t{0x7ff} << 52;
    const double clamped = peak < kLimit ? larger(peak, 1 / kLimit) : kLimit;
    return __builtin_bit_cast(double, __builtin_bit_cast(uint64_t, clamped) & kExponent);
  }

  static void gather(const Rotation& rotation, const float* source, float* target) {
    const auto features = static_cast<uint32_t>(rotation.features);
    for (uint32_t i = 0; i < features; ++i) {
      const auto feature = static_cast<uint32_t>(rotation.permutation[i]);
      target[i] = feature < features ? source[feature] : 0;
    }
  }
};

}  // namespace quip::kernels::cpu
