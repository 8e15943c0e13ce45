// Layers that share their input: the choice of how threads divide them.
#include <algorithm>

#include "kernels/cpu/call.h"
#include "kernels/cpu/one_token.h"
#include "kernels/cpu/work.h"

namespace quip::kernels::cpu {
namespace {

// Codes of this size stay in a core's L2. With so many tokens each, threads then share out the
// tokens: they meet once, and no activation passes from one's cache to another's.
constexpr int64_t kSmallLayerBytes = 512 << 10;
constexpr int64_t kMinTaskTokens = 48;

void run_each(const Stages& stages, std::span<const Layer> layers, Tokens tokens, int64_t features,
              const Threads& threads) {
  const Borrowed<Scratch> scratch;
  for (const Layer& layer : layers) {
    run_layer(stages, layer, tokens, features, threads, *scratch);
    tokens.output = tokens.output_at(layer.output.features);
  }
}

bool is_small(const Layer& layer) {
  return row_tiles(layer.output.width) * layer.tile_row_bytes() <= kSmallLayerBytes;
}

}  // namespace

void Kernel::linear(std::span<const Layer> layers, const Tokens& tokens,
                    const Threads& threads) const {
  if (tokens.count == 0) return;
  if (tokens.count == 1 && std::ranges::none_of(layers, &Layer::mixes_outputs)) {
    return linear_of_one_token(stages, layers, tokens, threads);
  }
  int64_t features = 0;
  for (const Layer& layer : layers) features += layer.output.features;
  if (tokens.count < kMinTaskTokens * threads.count || !std::ranges::all_of(layers, is_small)) {
    return run_each(stages, layers, tokens, features, threads);
  }
  const int64_t in_features = layers[0].input.features;
  const int64_t blocks = ceil_div(tokens.count, kTokenBlock);
  // In these units, a task takes at least kMinTaskTokens, and long work is balanced.
  const Work work(threads, blocks, kTokenBlock, kMinTaskTokens, /*most=*/blocks);
  work.share([&](int64_t /*task*/, int64_t first, int64_t last) {
    const int64_t token = first * kTokenBlock;
    const Tokens own = {.count = std::min(last * kTokenBlock, tokens.count) - token,
                        .scalar = tokens.scalar,
                        .input = tokens.input_at(token * in_features),
                        .output = tokens.output_at(token * features)};
    run_each(stages, layers, own, features, Threads{});
  });
}

}  // namespace quip::kernels::cpu
