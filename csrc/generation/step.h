// One decoding step of a language model: some packages, and the tensors that they run on.
//
// The step is cut at each attention into segments. A package holds a segment's code but no weights,
// and calls the quantized layers by number, so all of a model's equal blocks share one.
// docs/generation.md lists the tensors' names.
#pragma once

#include <quip/layer_state.h>

#include <string>
#include <vector>

#include "format/safetensors.h"
#include "generation/package.h"
#include "kernels/cpu/kv_cache.h"

namespace quip::generation {

/// Segments pass tensors through numbered slots. The model's `inputs` follow these.
enum Slot { kTokensSlot, kBatchSlot, kPositionsSlot, kAttendedSlot, kFirstInputSlot };

/// Its package gives a query, a key and a value, and then a tensor for each of `outputs`. That of
/// the last segment gives only the logits, [tokens, vocabulary].
struct Segment {
  Package package;
  std::vector<int64_t> inputs;   // slots
  std::vector<int64_t> outputs;  // slots
  /// For each of the package's numbered calls, the layers that share its input.
  std::vector<std::vector<LayerState>> calls;
};

struct Attention {
  kernels::cpu::AttentionShape shape;
  kernels::cpu::Scoring scoring;
};

struct Step {
  /// `folder` holds the packages.
  Step(const std::string& folder, const format::Tensors& tensors);

  std::vector<Segment> segments;
  std::vector<Attention> attention;  // after each segment but the last
  std::vector<at::Tensor> inputs;    // the model's dense tensors
  /// For each input of the last segment, its dimension of tokens, or -1.
  std::vector<int64_t> token_axes;
  size_t slot_count = 0;
};

}  // namespace quip::generation
