#include <ATen/ATen.h>

#include <cmath>
#include <cstdlib>
#include <filesystem>

#include "bench/harness.h"
#include "bench/parts.h"
#include "cli/layer_ring.h"
#include "examples/gpt2/model.h"

namespace quip::bench {
namespace {

constexpr int64_t kWidth = 4096;
constexpr int64_t kHiddenWidth = 11008;
constexpr int64_t kHeads = 32;
constexpr int64_t kHeadWidth = kWidth / kHeads;
constexpr int64_t kVocabulary = 32000;
constexpr int64_t kBlocks = 4;
// Generation cycles through the positions from kFirstPosition to kContext.
constexpr int64_t kFirstPosition = 56;
constexpr int64_t kContext = 72;

/// The linear layers of one contender, and the type of their inputs.
struct Weights {
  cli::Layers square, up, down, head;
  at::ScalarType type;
};

Weights dense_weights(at::ScalarType type) {
  return {cli::dense_layers(kWidth, kWidth, type), cli::dense_layers(kWidth, kHiddenWidth, type),
          cli::dense_layers(kHiddenWidth, kWidth, type),
          cli::dense_layers(kWidth, kVocabulary, type), type};
}

Weights quantized_weights(const Options& options) {
  return {cli::quantized_layers(kWidth, kWidth, options),
          cli::quantized_layers(kWidth, kHiddenWidth, options),
          cli::quantized_layers(kHiddenWidth, kWidth, options),
          cli::quantized_layers(kWidth, kVocabulary, Options(options).bits(4)), at::kFloat};
}

/// A decoder with Llama-2 7B's widths and random weights. All but its linear layers is the same
/// float32 code for every contender.
class Llama {
 public:
  explicit Llama(const Weights& weights) : type_(weights.type), head_(weights.head.make()) {
    for (int64_t i = 0; i < kBlocks; ++i) {
      blocks_.push_back({weights.square.make(), weights.square.make(), weights.square.make(),
                         weights.square.make(), weights.up.make(), weights.up.make(),
                         weights.down.make()});
    }
    const at::Tensor speeds = at::pow(1e4, at::arange(0, kHeadWidth, 2, at::kFloat) / -kHeadWidth);
    const at::Tensor angles = at::outer(at::arange(kContext, at::kFloat), speeds);
    rotations_ = at::polar(at::ones_like(angles), angles);
  }

  /// Appends the likeliest token.
  void step() {
    at::Tensor x = embedding_.narrow(0, token_ % embedding_.size(0), 1);
    for (const Block& block : blocks_) {
      x = x + attend(block, normalize(x));
      const at::Tensor normal = normalize(x);
      x = x + block.down(at::silu(block.gate(normal)).mul_(block.up(normal)));
    }
    token_ = head_(normalize(x)).argmax().item<int64_t>();
    position_ = position_ + 1 < kContext ? position_ + 1 : kFirstPosition;
  }

 private:
  struct Block {
    cli::Forward query, key, value, output, gate, up, down;
    at::Tensor keys = at::zeros({kHeads, kContext, kHeadWidth});
    at::Tensor values = at::zeros({kHeads, kContext, kHeadWidth});
  };

  /// RMSNorm, in the type that the linear layers take.
  at::Tensor normalize(const at::Tensor& x) const {
    const at::Tensor scale = x.square().mean(-1, /*keepdim=*/true).add_(1e-5).rsqrt_();
    return (x * scale).mul_(gain_).to(type_);
  }

  /// Rotary positions: (1, width) to (heads, 1, head width).
  at::Tensor rotate(const at::Tensor& x) const {
    const at::Tensor pairs = at::view_as_complex(x.to(at::kFloat).view({kHeads, 1, -1, 2}));
    return at::view_as_real(pairs * rotations_[position_]).flatten(2);
  }

  at::Tensor attend(const Block& block, const at::Tensor& x) const {
    block.keys.narrow(1, position_, 1).copy_(rotate(block.key(x)));
    block.values.narrow(1, position_, 1).copy_(block.value(x).view({kHeads, 1, kHeadWidth}));
    const at::Tensor keys = block.keys.narrow(1, 0, position_ + 1);
    const at::Tensor scores = at::bmm(rotate(block.query(x)), keys.transpose(1, 2));
    const at::Tensor mixed = at::bmm(scores.div_(std::sqrt(kHeadWidth)).softmax(-1),
                                     block.values.narrow(1, 0, position_ + 1));
    return block.output(mixed.view({1, kWidth}).to(type_));
  }

  at::ScalarType type_;
  at::Tensor embedding_ = at::randn({16, kWidth});
  at::Tensor gain_ = at::ones({kWidth});
  at::Tensor rotations_;
  std::vector<Block> blocks_;
  cli::Forward head_;
  int64_t token_ = 0;
  int64_t position_ = kFirstPosition;
};

void add_llama(const std::string& contender, const std::function<Weights()>& weights) {
  add("llama", contender, [=](int64_t /*batch*/) {
    return loop([model = std::make_shared<Llama>(weights())] { model->step(); });
  });
}

/// The demo's GPT-2, if the folder that QUIP_BENCH_GPT2 names holds `file`.
void add_gpt2(const std::string& contender, const std::string& file) {
  add("gpt2", contender, [=](int64_t /*batch*/) -> Loop {
    const char* folder = std::getenv("QUIP_BENCH_GPT2");
    if (folder == nullptr || !std::filesystem::exists(c10::str(folder, '/', file))) return {};
    const auto model = std::make_shared<gpt2::Model>(c10::str(folder, '/', file));
    model->generate({0}, /*count=*/5, /*seed=*/0);  // TorchScript optimizes in its first calls.
    return [model](benchmark::State& state) {
      constexpr int64_t kTokens = 100;
      while (state.KeepRunningBatch(kTokens)) model->generate({0}, kTokens, /*seed=*/0);
    };
  });
}

}  // namespace

void add_generation() {
  add_gpt2("float32", "dense.pt");
  add_gpt2("quip2", "2-bit.pt");
  add_llama("float32", [] { return dense_weights(at::kFloat); });
  add_llama("bfloat16", [] { return dense_weights(at::kBFloat16); });
  add_llama("quip2", [] { return quantized_weights(Options().bits(2)); });
}

}  // namespace quip::bench
