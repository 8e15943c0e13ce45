// The boundary between the code that owns memory and threads and runs on any CPU, and the
// arithmetic, which is compiled once for each instruction set.
#pragma once

#include <cstdint>

#include "kernels/codebooks/trellis_search.h"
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
  float common;  // the mean row's part of every output, over `unit`
  float share;   // how much of the centre the token holds, over `unit`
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

/// The transposed product takes up to so many columns at a time.
inline constexpr int64_t kTransposedStrip = 64;

/// A weighted sum of a layer's rows takes these amounts of the mean row, and of the centre's
/// output.
struct RowSums {
  float common;
  float share;
};

/// One row of a layer's codes, which stands for (level - mid) * scale.
struct CodedRow {
  Coding coding;
  const uint8_t* words;  // its first, as row_offset finds it
  int64_t width;
  float mid;
  float scale;
};

/// A page of attention's cache holds so many positions of one head, in strips of kStripWidth.
inline constexpr int64_t kPagePositions = 128;
inline constexpr int64_t kStripWidth = 32;

/// The positions first .. last - 1 of a page, which may be none.
struct Span {
  int first;
  int last;
};

/// A score is gain * query · key. With a cap that is not zero, it then becomes cap * tanh(score /
/// cap).
struct Scoring {
  float gain;
  float cap = 0;
};

/// Some queries of one head of keys and values, and a page of that head. Each key and value is
/// stored as float16, over a scale of its own.
struct PageAttention {
  int64_t queries;
  int64_t key_width;
  int64_t value_strips;
  const Span* seen;    // [queries]
  const float* query;  // [queries, key_width]
  Scoring scoring;
  const uint16_t* keys;       // [kPagePositions / kStripWidth, key_width, kStripWidth]
  const uint16_t* values;     // [value_strips, kPagePositions, kStripWidth]
  const float* key_scales;    // [kPagePositions]
  const float* value_scales;  // [kPagePositions]
  float* peaks;               // [queries]: the largest score
  float* totals;              // [queries]: the sum of exp(score - peak)
  float* mixtures;  // [queries, value_strips * kStripWidth]: that of exp(score - peak) * value
};

/// The last token's queries of one head of keys and values, which lie as torch holds them.
struct LastAttention {
  /// The width is a multiple of this.
  static constexpr int64_t kWidthStep = 16;

  Scalar scalar;  // of the keys and values
  int64_t queries;
  int64_t positions;
  int64_t width;
  float gain;
  const float* query;  // [queries, width]
  const void* keys;    // [positions, width]
  const void* values;  // [positions, width]
  float* scores;       // room for [positions + kSlack]
  float* output;       // [queries, width]
};

/// A factor of a dense product. Its lines are the left one's rows, or the right one's columns.
struct DenseFactor {
  const float* data;
  int64_t line_stride;
  int64_t depth_stride;
};

/// result[row][column] = factor * sum over depth of left[row][depth] * right[column][depth]
struct DenseProduct {
  int64_t rows;
  int64_t columns;
  int64_t depth;
  DenseFactor left;
  DenseFactor right;
  float* result;
  int64_t result_stride;
  float factor = 1;
  /// Whether the result keeps what it holds, and gains the product.
  bool adds = false;
  /// Whether elements above the diagonal may be left out.
  bool is_lower = false;
};

/// One task's part of a dense product.
struct DenseTile {
  static constexpr int kPanelRows = 6;
  static constexpr int kMostPanelColumns = 64;
  /// The steps that are packed at a time, and the columns: 192 KiB, which fits any L2.
  static constexpr int64_t kSteps = 256;
  static constexpr int64_t kBlockColumns = 192;
  static constexpr int64_t kMostRows = 1536;

  int64_t first_row;
  int64_t last_row;
  int64_t first_column;
  int64_t last_column;
  uint32_t* left_panels;   // [rows rounded up to whole panels, kSteps]
  uint32_t* right_panels;  // [kBlockColumns, kSteps]
};

using DenseStage = void (*)(const DenseProduct& product, const DenseTile& tile);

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
  /// Scales one token's gradient at some rows, and rounds it to int8. `common` and `share` are its
  /// RowSums. `scaled` is room for the rows and kSlack.
  TokenScale (*prepare_gradient)(const Layer& rows, Scalar scalar, const void* gradient,
                                 float* scaled, int8_t* activations);
  /// totals[token][column] += step * sum over rows of (level - mid) * activations[token][row], for
  /// up to 256 rows. `sums` is room for a strip, and `totals` has room for whole strips.
  void (*add_transposed)(const Product& product, float* totals, int64_t stride);
  /// values[column] += what the row stands for
  void (*add_row)(const CodedRow& row, float* values);
  /// Takes a sum of rows, in workspace.front, back through the input's transform.
  void (*finish_gradient)(const Layer& layer, const RowSums& sums, const Workspace& workspace,
                          Scalar scalar, void* output);
  /// Writes values / scale as float16, and returns the scale.
  float (*narrow)(const float* values, int64_t count, uint16_t* halves);
  void (*attend)(const PageAttention& page);
  void (*attend_last)(const LastAttention& head);
  /// These round rows first .. last - 1 of a block.
  void (*round_float)(const ColumnBlock<float>& block, int64_t first, int64_t last);
  void (*round_double)(const ColumnBlock<double>& block, int64_t first, int64_t last);
  void (*round_trellis)(const TrellisBlock& block, int64_t first, int64_t last);
  DenseStage multiply_dense;
};

// Each is defined by its file in isa/, if the build's architecture has it.
extern const Stages kAvx512VnniStages;
extern const Stages kAvx512Stages;
extern const Stages kAvxVnniStages;
extern const Stages kAvx2Stages;
extern const Stages kNeonI8mmStages;
extern const Stages kNeonStages;
extern const Stages kPortableStages;
extern const DenseStage kAvx512Bf16Stage;

}  // namespace quip::kernels::cpu
