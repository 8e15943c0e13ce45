// The parts of the CPU benchmark.
#pragma once

#include <optional>
#include <string>

#include "cli/layer_ring.h"

namespace quip::bench {

/// Adds a group for each shape of layer, such as 4096x11008, and `warm` for a small layer in cache.
void add_layers();
/// Adds the groups `gpt2` and `llama`, which time the generation of one token.
void add_generation();
/// Adds a group for each kind of C++ module, such as `conv2d`.
void add_modules();

/// Empty where the machine or the installed library lacks the contender, or refuses the shape.
using MaybeLayers = std::optional<cli::Layers>;

/// Reads as many bytes as 2-bit codes take, whatever the input.
MaybeLayers read_limit(int64_t in_features, int64_t out_features);
/// Issues as many of the chosen kernel's dot instructions as the layer needs.
MaybeLayers dot_limit(int64_t in_features, int64_t out_features);

/// torch's weight-only kernels. They take bfloat16, the only input that they have vector code for.
MaybeLayers torch_int8(int64_t in_features, int64_t out_features);
MaybeLayers torch_int4(int64_t in_features, int64_t out_features);
/// torch's dynamic quantization, which rounds its float32 input to int8 too.
MaybeLayers torch_dynamic_int8(int64_t in_features, int64_t out_features);
/// ggml's product with weights of a type such as "q4_0". Defined only if QUIP_HAS_GGML is.
MaybeLayers ggml_layers(const std::string& type_name, int64_t in_features, int64_t out_features);

}  // namespace quip::bench
