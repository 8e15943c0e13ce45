// Seeded random layers and their float64 reference, for the CPU and CUDA kernel tests alike.
//
//   const RandomLayer layer(shape, coding, seed);
//   Batch batch(layer.view(), Scalar::kFloat16, random_inputs(layer.view(), count, seed));
//   run(layer.view(), batch.tokens());
//   EXPECT_LE(worst_error(batch.outputs(), reference(layer.view(), batch)), 1);
#pragma once

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <functional>
#include <limits>
#include <numeric>
#include <ostream>
#include <random>
#include <span>
#include <string>
#include <vector>

#include "kernels/layer.h"
#include "kernels/pack.h"
#include "tests/kernels/levels.h"

namespace quip::kernels::testing {

// Scalars, converted by their definitions and not by the kernels' bit tricks.

inline constexpr Scalar kScalars[] = {Scalar::kFloat32, Scalar::kFloat64, Scalar::kFloat16,
                                      Scalar::kBFloat16};

inline size_t scalar_bytes(Scalar scalar) {
  return scalar == Scalar::kFloat64 ? 8 : scalar == Scalar::kFloat32 ? 4 : 2;
}

/// A 16-bit floating-point format with a sign bit.
struct Format16 {
  int fraction_bits;
  int exponent_bias;

  int infinity() const { return (2 * exponent_bias + 1) << fraction_bits; }

  double decode(uint16_t bits) const {
    const int magnitude = bits & 0x7fff;
    if (magnitude > infinity()) return std::numeric_limits<double>::quiet_NaN();
    const int exponent = std::max(magnitude >> fraction_bits, 1);
    const double value = magnitude == infinity()
                             ? std::numeric_limits<double>::infinity()
                             : std::ldexp(magnitude - ((exponent - 1) << fraction_bits),
                                          exponent - exponent_bias - fraction_bits);
    return (bits & 0x8000) != 0 ? -value : value;
  }

  uint16_t encode(double value) const {
    if (std::isnan(value)) return 0x7fff;
    int magnitude = infinity();
    if (std::abs(value) < std::ldexp(2.0, exponent_bias)) {
      const int exponent = value == 0 ? 1 : std::max(std::ilogb(value) + exponent_bias, 1);
      const double units = std::ldexp(std::abs(value), exponent_bias + fraction_bits - exponent);
      magnitude = ((exponent - 1) << fraction_bits) + static_cast<int>(std::nearbyint(units));
    }
    return static_cast<uint16_t>(magnitude | (std::signbit(value) ? 0x8000 : 0));
  }
};
inline constexpr Format16 kHalf{10, 15};
inline constexpr Format16 kBFloat{7, 127};

inline double read_scalar(Scalar scalar, const void* data, size_t index) {
  if (scalar == Scalar::kFloat64) return static_cast<const double*>(data)[index];
  if (scalar == Scalar::kFloat32) return static_cast<const float*>(data)[index];
  const Format16 format = scalar == Scalar::kFloat16 ? kHalf : kBFloat;
  return format.decode(static_cast<const uint16_t*>(data)[index]);
}

inline void write_scalar(Scalar scalar, void* data, size_t index, double value) {
  if (scalar == Scalar::kFloat64) {
    static_cast<double*>(data)[index] = value;
  } else if (scalar == Scalar::kFloat32) {
    static_cast<float*>(data)[index] = static_cast<float>(value);
  } else {
    const Format16 format = scalar == Scalar::kFloat16 ? kHalf : kBFloat;
    static_cast<uint16_t*>(data)[index] = format.encode(value);
  }
}

/// The most that storing `value` can change it: half a unit in the last place.
inline double storage_error(Scalar scalar, double value) {
  const double magnitude = std::abs(value);
  if (scalar == Scalar::kFloat64) return magnitude * 0x1p-53;
  if (scalar == Scalar::kFloat32) return std::max(magnitude * 0x1p-24, 0x1p-150);
  if (scalar == Scalar::kFloat16) return std::max(magnitude * 0x1p-11, 0x1p-25);
  return std::max(magnitude * 0x1p-8, 0x1p-134);
}

// Layers.

/// The optional parts of a layer, as a bit set.
enum Part : unsigned {
  kPermutations = 1,
  kCentre = 2,
  kOutScale = 4,
  kBias = 8,
  kZeroPoints = 16,    // only the grid has them
  kCentreOutput = 32,  // only with a centre
  kDefaultParts = kCentre | kCentreOutput |
      kBias,  // the default recipe's, which does not rotate the outputs
  kAffineParts = kCentre | kBias | kOutScale,  // as in format version 1
  kAllParts = kPermutations | kAffineParts | kCentreOutput,
};

struct Shape {
  int64_t in_features;
  std::vector<int> in_factors;
  int64_t out_features;
  std::vector<int> out_factors;
  unsigned parts;
};

/// Such as "60_6x10_to_17_3x6_parts15", which is a valid test name.
inline std::string shape_name(const Shape& shape) {
  const auto side = [](int64_t features, const std::vector<int>& factors) {
    std::string name = std::to_string(features);
    for (size_t k = 0; k < factors.size(); ++k) {
      name += k == 0 ? '_' : 'x';
      name += std::to_string(factors[k]);
    }
    return name;
  };
  return side(shape.in_features, shape.in_factors) + "_to_" +
         side(shape.out_features, shape.out_factors) + "_parts" + std::to_string(shape.parts);
}

inline std::ostream& operator<<(std::ostream& out, const Shape& shape) {
  return out << shape_name(shape);
}

/// Small shapes: ragged and whole tiles, padded widths, 0 to 4 factors, each part with and without.
inline std::vector<Shape> small_shapes() {
  return {
      {1, {}, 1, {}, 0},
      {1, {1}, 3, {3}, kAllParts},
      {60, {6, 10}, 17, {3, 6}, kAllParts},
      {17, {17}, 60, {2, 2, 16}, kAffineParts},
      {33, {}, 47, {}, kAllParts | kZeroPoints},
      {64, {4, 16}, 32, {2, 16}, 0},
      {96, {3, 32}, 131, {}, kCentre | kZeroPoints},
      {45, {}, 90, {2, 3, 3, 5}, kPermutations | kBias},
      {200, {2, 3, 5, 7}, 70, {5, 1, 16}, kOutScale | kZeroPoints},
      {250, {256}, 40, {2, 24}, kPermutations},
      {500, {2, 16, 16}, 260, {17, 16}, kAffineParts},
  };
}

/// Shapes of real models, which are large enough to be shared between threads.
inline std::vector<Shape> model_shapes() {
  return {
      {768, {3, 16, 16}, 2304, {}, kDefaultParts},
      {3072, {48, 64}, 768, {24, 32}, kPermutations | kBias},
      {768, {3, 16, 16}, 5027, {}, kCentre | kCentreOutput},
      {1000, {2, 2, 16, 16}, 1500, {2, 3, 16, 16}, kAllParts},
  };
}

/// A layer with random contents. Each array is a heap block of its exact size, so that
/// AddressSanitizer sees any access past its end. Tests may overwrite the arrays.
struct RandomLayer {
  struct Side {
    std::vector<BFloat16Bits> factors;
    std::vector<int32_t> permutation;
  };

  Shape shape;
  Coding coding;
  std::vector<uint8_t> codes;
  Side input, output;
  std::vector<BFloat16Bits> centre, in_scale, row_scale, row_zero, out_scale;
  std::vector<float> centre_output, bias;

  /// On the grid.
  RandomLayer(const Shape& layer_shape, int bits, uint32_t seed)
      : RandomLayer(layer_shape, coding_of(bits), seed) {}

  RandomLayer(const Shape& layer_shape, const Coding& layer_coding, uint32_t seed)
      : shape(layer_shape), coding(layer_coding) {
    std::mt19937 random(seed);
    const auto uniform = [&](int64_t count, double low, double high) {
      std::vector<BFloat16Bits> values(count);
      for (auto& value : values) value = kBFloat.encode(low + (high - low) * unit(random));
      return values;
    };
    input = random_side(shape.in_features, shape.in_factors, random);
    output = random_side(shape.out_features, shape.out_factors, random);
    const int64_t rows = view().output.width;
    const int64_t columns = view().input.width;

    codes.resize(packed_bytes(rows, columns, coding.bits));
    for (size_t i = 0; i < codes.size(); i += 4) {
      const auto word = static_cast<uint32_t>(random());
      std::memcpy(&codes[i], &word, 4);
    }

    const double unit_gain = 1 / (coding.mid() * std::sqrt(static_cast<double>(columns)));
    in_scale = uniform(shape.in_features, 0.5, 2);
    row_scale = uniform(rows, 0.5 * unit_gain, 2 * unit_gain);
    if (has(kZeroPoints) && coding.codebook == Codebook::kGrid) row_zero.resize(rows);
    for (auto& zero : row_zero) zero = kBFloat.encode(std::floor((coding.top + 1) * unit(random)));
    if (has(kCentre)) centre = uniform(shape.in_features, -1, 1);
    if (has(kOutScale)) out_scale = uniform(shape.out_features, 0.5, 2);
    if (has(kBias)) bias.resize(shape.out_features);
    for (float& value : bias) value = static_cast<float>(2 * unit(random) - 1);
    if (!has(kCentreOutput)) return;
    // Its scaled length is then near 1, as in a real layer.
    const double reach = 1.3 / std::sqrt(static_cast<double>(shape.in_features));
    centre = uniform(shape.in_features, -reach, reach);
    centre_output.resize(shape.out_features);
    for (float& value : centre_output) value = static_cast<float>(2 * unit(random) - 1);
  }

  Layer view() const {
    Layer layer;
    layer.coding = coding;
    layer.codes = codes.data();
    layer.input = rotation(shape.in_features, shape.in_factors, input);
    layer.output = rotation(shape.out_features, shape.out_factors, output);
    layer.centre = data_or_null(centre);
    layer.in_scale = in_scale.data();
    layer.row_scale = row_scale.data();
    layer.row_zero = data_or_null(row_zero);
    layer.out_scale = data_or_null(out_scale);
    layer.bias = data_or_null(bias);
    layer.centre_output = data_or_null(centre_output);
    return layer;
  }

 private:
  bool has(Part part) const { return (shape.parts & part) != 0; }

  static double unit(std::mt19937& random) { return static_cast<double>(random()) * 0x1p-32; }

  template <typename T>
  static const T* data_or_null(const std::vector<T>& values) {
    return values.empty() ? nullptr : values.data();
  }

  // Factors keep lengths on average, but are neither orthogonal nor symmetric.
  Side random_side(int64_t features, const std::vector<int>& sizes, std::mt19937& random) const {
    Side side;
    for (const int size : sizes) {
      for (int i = 0; i < size * size; ++i) {
        const double entry = (0.5 + unit(random)) / std::sqrt(size);
        side.factors.push_back(kBFloat.encode(random() % 2 == 0 ? entry : -entry));
      }
    }
    side.factors.shrink_to_fit();
    if (has(kPermutations)) {
      side.permutation.resize(features);
      std::iota(side.permutation.begin(), side.permutation.end(), 0);
      std::shuffle(side.permutation.begin(), side.permutation.end(), random);
    }
    return side;
  }

  static Rotation rotation(int64_t features, const std::vector<int>& sizes, const Side& side) {
    Rotation result;
    result.features = features;
    result.width = sizes.empty() ? features : 1;
    for (const int size : sizes) {
      result.factor_sizes[result.factor_count++] = size;
      result.width *= size;
    }
    result.factors = data_or_null(side.factors);
    result.permutation = data_or_null(side.permutation);
    return result;
  }
};

// Tokens.

/// [count, input.features] Gaussian values.
inline std::vector<double> random_inputs(const Layer& layer, int64_t count, uint32_t seed) {
  std::mt19937 random(seed);
  std::normal_distribution<double> normal;
  std::vector<double> values(count * layer.input.features);
  for (double& value : values) value = normal(random);
  return values;
}

/// Inputs rounded to one scalar type, and room for the outputs, which start as NaN.
struct Batch {
  Scalar scalar;
  int64_t count;
  std::vector<uint8_t> input, output;

  Batch(const Layer& layer, Scalar type, const std::vector<double>& values)
      : scalar(type),
        count(static_cast<int64_t>(values.size()) / layer.input.features),
        input(values.size() * scalar_bytes(type)),
        output(count * layer.output.features * scalar_bytes(type), 0xff) {
    for (size_t i = 0; i < values.size(); ++i) write_scalar(scalar, input.data(), i, values[i]);
  }

  Tokens tokens() { return {count, scalar, input.data(), output.data()}; }
  std::vector<double> inputs() const { return decode(input); }
  std::vector<double> outputs() const { return decode(output); }

 private:
  std::vector<double> decode(const std::vector<uint8_t>& bytes) const {
    std::vector<double> values(bytes.size() / scalar_bytes(scalar));
    for (size_t i = 0; i < values.size(); ++i) values[i] = read_scalar(scalar, bytes.data(), i);
    return values;
  }
};

// The reference.

/// Applies factor k alone, with map(value) in place of each of its entries.
template <typename Map>
std::vector<double> apply_factor(const Rotation& rotation, int k, const std::vector<double>& x,
                                 bool transposed, const Map& map) {
  const BFloat16Bits* factor = rotation.factors;
  const int64_t size = rotation.factor_sizes[k];
  int64_t inner = rotation.width / size;
  for (const int before : std::span(rotation.factor_sizes, k)) {
    factor += before * before;
    inner /= before;
  }
  std::vector<double> y(x.size());
  for (int64_t i = 0; i < size; ++i) {
    for (int64_t j = 0; j < size; ++j) {
      const double entry = map(kBFloat.decode(factor[transposed ? j * size + i : i * size + j]));
      for (int64_t base = 0; base < rotation.width; base += size * inner) {
        for (int64_t c = base; c < base + inner; ++c) y[c + i * inner] += entry * x[c + j * inner];
      }
    }
  }
  return y;
}

/// (F1 ⊗ ... ⊗ Fk) x or its transpose. With `squared` entries it carries variances through.
inline std::vector<double> kronecker(const Rotation& rotation, std::vector<double> x,
                                     bool transposed, bool squared = false) {
  for (int k = 0; k < rotation.factor_count; ++k) {
    x = apply_factor(rotation, k, x, transposed,
                     [&](double entry) { return squared ? entry * entry : entry; });
  }
  return x;
}

/// The same in place, from the last factor to the first, with x rounded to bfloat16 before and
/// after each. A float32 sum near a tie may round either way, so it returns by how much each value
/// may differ, given by how much it did. Most cannot.
inline std::vector<double> rotate_in_bfloat16(const Rotation& rotation, std::vector<double>& x,
                                              std::vector<double> doubts) {
  constexpr double kSumError = 0x1p-21;  // over the sum of the terms' magnitudes
  const auto add_sum_error = [&] {
    for (size_t i = 0; i < x.size(); ++i) doubts[i] += kSumError * std::abs(x[i]);
  };
  add_sum_error();
  for (int k = rotation.factor_count - 1;; --k) {
    for (size_t i = 0; i < x.size(); ++i) {
      const double low = kBFloat.decode(kBFloat.encode(x[i] - doubts[i]));
      const double high = kBFloat.decode(kBFloat.encode(x[i] + doubts[i]));
      x[i] = (high + low) / 2;
      doubts[i] = (high - low) / 2;
    }
    if (k < 0) return doubts;
    add_sum_error();
    doubts = apply_factor(rotation, k, doubts, false, [](double entry) { return std::abs(entry); });
    x = apply_factor(rotation, k, x, false, std::identity());
  }
}

/// The feature at `position` of the permuted vector, or -1 if the entry is out of range.
inline int64_t feature_at(const Rotation& rotation, int64_t position) {
  const int64_t feature = rotation.permutation ? rotation.permutation[position] : position;
  return feature >= 0 && feature < rotation.features ? feature : -1;
}

inline double entry_of(const BFloat16Bits* array, int64_t index, double otherwise) {
  return array ? kBFloat.decode(array[index]) : otherwise;
}

inline double centre_of(const Layer& layer, int64_t feature) {
  return entry_of(layer.centre, feature, 0) + entry_of(layer.fine_centre, feature, 0);
}

inline double share_weight_of(const Layer& layer, int64_t feature) {
  return std::pow(kBFloat.decode(layer.in_scale[feature]), 2) * centre_of(layer, feature);
}

/// What the reference does with the rotated activations.
enum class Activations {
  /// Keeps them. The tolerance allows for any rounding to steps of at most max|v| / 127.
  kExact,
  /// Rounds them to the nearest multiple of max|v| / 127. For a kernel that does just that, the
  /// tolerance is some 30 times tighter, and one wrong code in thousands of columns shows.
  kInt8,
  /// The same, after a rotation by rotate_in_bfloat16().
  kBFloat16,
};

struct Expected {
  std::vector<double> values;      // [count, output.features]
  std::vector<double> tolerances;  // [count, output.features]
};

/// The layer in float64. Rounding errors are independent and bounded, so their sum in an output is
/// sub-Gaussian: the tolerance is 6 of its standard deviations, which one element in 10^7 may pass,
/// plus the rounding of the output itself.
inline Expected reference(const Layer& layer, const Batch& batch,
                          Activations activations = Activations::kExact) {
  constexpr double kDeviations = 6;
  constexpr double kFloatNoise =
      0x1p-21;                       // of a few float32 sums in a row, relative to the largest
  constexpr double kNearTie = 5e-4;  // in steps; float32 may round these either way
  const int64_t columns = layer.input.width;
  const int64_t rows = layer.output.width;
  const std::vector<uint8_t> levels = levels_of(layer.coding, layer.codes, rows, columns);
  const std::vector<double> inputs = batch.inputs();

  Expected expected;
  for (int64_t token = 0; token < batch.count; ++token) {
    const double* x = &inputs[token * layer.input.features];
    double share = layer.centre_output ? 0 : 1;
    double share_slack = 0;
    for (int64_t i = 0; layer.centre_output && i < layer.input.features; ++i) {
      share += share_weight_of(layer, i) * x[i];
      share_slack += kFloatNoise * std::abs(share_weight_of(layer, i) * x[i]);
    }
    std::vector<double> v(columns);
    std::vector<double> doubts(columns);
    double common = 0;
    double common_slack = 0;
    for (int64_t feature = 0; layer.mean_row && feature < layer.input.features; ++feature) {
      const double centre = centre_of(layer, feature);
      const double weight = kBFloat.decode(layer.mean_row[feature]);
      common += weight * (x[feature] - share * centre);
      common_slack += std::abs(weight) * (kFloatNoise * std::abs(x[feature] - share * centre) +
                                          share_slack * std::abs(centre));
    }
    double share_doubt = 0;  // the length of what the share's error adds to v
    for (int64_t i = 0; i < layer.input.features; ++i) {
      const int64_t feature = feature_at(layer.input, i);
      if (feature < 0) continue;
      const double scale = kBFloat.decode(layer.in_scale[feature]);
      v[i] = scale * (x[feature] - share * centre_of(layer, feature));
      doubts[i] = share_slack * std::abs(scale * centre_of(layer, feature));
      share_doubt = std::hypot(share_doubt, doubts[i]);
    }
    if (activations == Activations::kBFloat16) {
      doubts = rotate_in_bfloat16(layer.input, v, doubts);
    } else {
      v = kronecker(layer.input, std::move(v), false);
      std::ranges::fill(doubts, 0);
    }

    // From here on the unit is the int8 step, so that squares of huge inputs stay finite.
    double peak = 0;
    for (const double value : v) peak = std::max(peak, std::abs(value));
    const double step = peak / 127;
    bool is_step_sure = activations != Activations::kExact;
    for (int64_t c = 0; c < columns; ++c) {
      is_step_sure &= doubts[c] == 0 || std::abs(v[c]) + doubts[c] < peak;
    }
    std::vector<double> noise(columns, 1.0 / 12);
    const double blur = step > 0 ? share_doubt / step / std::sqrt(static_cast<double>(columns)) : 0;
    for (int64_t c = 0; c < columns; ++c) {
      if (step > 0) v[c] /= step;
      const double doubt = step > 0 ? doubts[c] / step : 0;
      noise[c] += doubt * doubt;
      if (!is_step_sure) continue;
      const double low = std::nearbyint(v[c] - doubt - kNearTie - blur);
      const double high = std::nearbyint(v[c] + doubt + kNearTie + blur);
      v[c] = (high + low) / 2;
      noise[c] = std::pow((high - low) / 2, 2) + std::pow(127 * kFloatNoise + blur, 2);
    }

    std::vector<double> z(rows);
    std::vector<double> variance(rows);
    for (int64_t r = 0; r < rows; ++r) {
      const double mid = layer.row_zero ? kBFloat.decode(layer.row_zero[r]) : layer.coding.mid();
      double sum = 0;
      double spread = 0;
      for (int64_t c = 0; c < columns; ++c) {
        const double weight = levels[r * columns + c] - mid;
        sum += weight * v[c];
        spread += weight * weight * noise[c];
      }
      const double scale = kBFloat.decode(layer.row_scale[r]);
      z[r] = scale * sum;
      variance[r] = scale * scale * spread + std::pow(z[r] * kFloatNoise, 2);
    }
    z = kronecker(layer.output, std::move(z), true);
    variance = kronecker(layer.output, std::move(variance), true, true);

    std::vector<double> y(layer.output.features);
    std::vector<double> deviation(layer.output.features);
    for (int64_t i = 0; i < layer.output.features; ++i) {
      const int64_t feature = feature_at(layer.output, i);
      if (feature < 0) continue;
      y[feature] = z[i] * step;
      deviation[feature] = std::sqrt(variance[i]) * step;
    }
    for (int64_t f = 0; f < layer.output.features; ++f) {
      const double scale = layer.out_scale ? kBFloat.decode(layer.out_scale[f]) : 1;
      const double bias = layer.bias ? layer.bias[f] : 0;
      const double of_centre = layer.centre_output ? layer.centre_output[f] : 0;
      const double value = scale * (y[f] + common + share * of_centre) + bias;
      const double slack = std::abs(scale) * (kDeviations * deviation[f] + common_slack +
                                              share_slack * std::abs(of_centre)) +
                           kFloatNoise * std::abs(bias);
      expected.values.push_back(value);
      expected.tolerances.push_back(slack + storage_error(batch.scalar, std::abs(value) + slack));
    }
  }
  return expected;
}

/// The largest error in units of its tolerance, so at most 1 passes. A NaN counts as infinite.
inline double worst_error(const std::vector<double>& actual, const Expected& expected) {
  constexpr double kInfinity = std::numeric_limits<double>::infinity();
  if (actual.size() != expected.values.size()) return kInfinity;
  double worst = 0;
  for (size_t i = 0; i < actual.size(); ++i) {
    if (actual[i] == expected.values[i]) continue;
    const double error = std::abs(actual[i] - expected.values[i]) / expected.tolerances[i];
    if (std::isnan(error)) return kInfinity;
    worst = std::max(worst, error);
  }
  return worst;
}

}  // namespace quip::kernels::testing
