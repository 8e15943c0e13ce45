// The boundary between linear.cpp, which owns memory and threads and runs on any CPU, and the
// arithmetic, which is compiled once for each instruction set.
#pragma once

#include <cstdint>

#include "kernels/layer.h"

namespace quip::kernels::cpu {

/// Stages read and write whole vectors, so their buffers hold this many elements past the data.
inline constexpr int64_t kSlack = 32;

/// The product works on groups of so many tiles of rows, and fewer take just as long.
inline constexpr int kGroupTiles = 4;

/// From this many tokens on, the product unpacks each code once, and runs the tokens in blocks.
inline constexpr int kMinSlabTokens = 16;
inline constexpr int kTokenBlock = 6;

/// What gives a token's int8 activations their meaning: each stands for `step * unit` times itself.
struct TokenScale {
  double unit;   // a power of two, which keeps huge and tiny inputs within float32's range
  float step;    // NaN if the token is not finite
  uint32_t sum;  // of the activations, modulo 2^32
  /// A power of two: no 16-bit sum of this token overflows in an aligned run of so many steps. It
  /// is set only where the product for many tokens needs it.
  int safe_steps;
};

/// One task's memory for rotating a token.
struct Workspace {
  const float* factors;  // from Stages::expand_factors
  float* front;          // [width + kSlack]
  float* back;           // [width + kSlack]
};

/// sums[token][row] = sum over columns of levels[row][column] * activations[token][column]
struct Product {
  Coding coding;
  const uint8_t* codes;
  int64_t row_tiles;
  int64_t column_tiles;
  int64_t tokens;
  const int8_t* activations;  // [tokens, activation_stride], zero from the width to its last tile
  int64_t activation_stride;
  const TokenScale* scales;  // [tokens]
  uint32_t* sums;            // [tokens, sum_stride], modulo 2^32, with room for whole groups
  int64_t sum_stride;
};

struct Stages {
  /// Writes the factors as floats, arranged for the rotation or for its transpose.
  void (*expand_factors)(const Rotation& rotation, bool transposed, float* factors);
  /// Centres, scales and rotates one token, and rounds it to int8.
  TokenScale (*prepare_input)(const Layer& layer, const Tokens& tokens, int64_t token,
                              const Workspace& workspace, int8_t* activations);
  void (*multiply)(const Product& product);
  /// Turns one token's sums into its output.
  void (*finish_output)(const Layer& layer, const uint32_t* sums, const TokenScale& scale,
                        const Workspace& workspace, Scalar scalar, void* output);
  void (*round_float)(const ColumnBlock<float>& block, int64_t first, int64_t last);
  void (*round_double)(const ColumnBlock<double>& block, int64_t first, int64_t last);
  void (*round_trellis)(const TrellisBlock& block, int64_t first, int64_t last);
};

// Each is defined by its file in isa/, if the build's architecture has it.
extern const Stages kAvx512VnniStages;
extern const Stages kAvx512Stages;
extern const Stages kAvx2Stages;
extern const Stages kNeonStages;
extern const Stages kPortableStages;

}  // namespace quip::kernels::cpu
