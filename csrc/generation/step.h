// One pass of a model: some packages, and the tensors that they run on.
//
// The step is cut into segments at each attention, and before each layer that has a recurrent or
// convolutional state. A package holds a segment's code but no weights, and calls the quantized
// layers by number, so all of a model's equal blocks share one. docs/generation.md lists the plan's
// fields and the tensors' names.
#pragma once

#include <quip/layer_state.h>

#include <optional>
#include <string>
#include <vector>

#include "format/safetensors.h"
#include "generation/package.h"
#include "kernels/cpu/kv_cache.h"

namespace quip::generation {

/// Segments pass tensors through numbered slots. The model's `inputs` follow these, and then its
/// `states`.
enum Slot {
  kTokensSlot,  // [1, tokens], as are the next three
  kPositionsSlot,
  kMaskSlot,
  kTokenTypesSlot,
  kPassSlot,
  kQuerySlot,  // [1, heads, tokens, width]
  kKeySlot,    // [1, tokens, heads, width], as are the next two
  kValueSlot,
  kAttendedSlot,
  kSinksSlot,  // [heads]
  kFirstInputSlot
};

struct Attention {
  size_t cache;
  /// If not, it reads the keys and values that an earlier layer has added.
  bool adds_keys;
  bool has_sinks;
  kernels::cpu::Scoring scoring;
};

struct Segment {
  Package package;
  std::vector<int64_t> inputs;   // slots
  std::vector<int64_t> outputs;  // slots
  /// For each of the package's numbered calls, the layers that share its input.
  std::vector<std::vector<LayerState>> calls;
  std::optional<Attention> attention;  // that follows it
};

/// An encoder's segments from `first` to before `last`, which mix tokens only by attention.
struct Blocks {
  /// A slot, and its tensor's dimension of tokens, or -1.
  using Edge = std::pair<int64_t, int64_t>;

  size_t first = 0;
  size_t last = 0;
  std::vector<Edge> inputs;
  std::vector<Edge> outputs;
};

struct Step {
  /// `folder` holds the packages.
  Step(const std::string& folder, const format::Tensors& tensors);

  std::vector<Segment> segments;
  std::vector<kernels::cpu::AttentionShape> caches;
  std::vector<at::Tensor> inputs;  // the model's dense tensors
  /// The recurrent and convolutional states of no texts, [0, ...]. With any of these, a pass takes
  /// only one token of each text.
  std::vector<at::Tensor> states;
  /// Slots. A language model has one, for the logits, [tokens, vocabulary].
  std::vector<int64_t> results;
  /// For each input of the last segment, its dimension of tokens, or -1.
  std::vector<int64_t> token_axes;
  Blocks blocks;
  std::vector<int64_t> end_tokens;
  int64_t most_positions = 0;
  size_t slot_count = 0;
};

}  // namespace quip::generation
