// A run of a step for some texts, and the operations that its packages call back.
//
// The texts' new tokens are packed one after another, so a package sees a single text with odd
// positions. Only attention takes them apart.
#pragma once

#include <ATen/core/Tensor.h>

#include <deque>
#include <exception>
#include <memory>
#include <span>
#include <vector>

#include "format/stack.h"
#include "generation/step.h"
#include "generation/text.h"

namespace quip::generation {

/// A package takes so many tokens at most. More would push its activations out of the cache.
inline constexpr int64_t kMostTokens = 128;

class Batch {
 public:
  Batch(std::shared_ptr<const Step> step, size_t texts);
  Batch(const Batch&) = delete;
  Batch& operator=(const Batch&) = delete;

  const std::shared_ptr<const Step>& step() const { return step_; }
  Text& text(size_t index) { return texts_.at(index); }

  /// Adds counts[i] of the tokens to text i. Gives the logits after the last token of each text
  /// that got any, [texts, vocabulary].
  at::Tensor append(at::IntArrayRef tokens, at::IntArrayRef counts);

  // The running package's calls.

  at::Tensor multiply(int64_t call, const at::Tensor& input, int64_t features) const;
  at::Tensor look_up(int64_t call, const at::Tensor& indices, int64_t features) const;
  at::Tensor gather(int64_t call, const at::Tensor& input, const at::Tensor& experts,
                    int64_t features) const;
  /// A package passes on only that a call failed, so the exception waits here.
  void fail(std::exception_ptr error) { error_ = std::move(error); }

 private:
  struct Call {
    explicit Call(const std::vector<LayerState>& states);

    std::vector<format::KernelView> views;
    std::vector<kernels::Layer> layers;
    std::vector<format::StackView> stacks;
  };

  /// One text's tokens among those that run together.
  struct Piece {
    Text* text;
    int64_t first;
    int64_t count;
    bool is_last;  // of its text, so that its logits are wanted
  };

  /// Undefined if no piece is a last one.
  at::Tensor run_segments(at::IntArrayRef tokens, std::span<const Piece> pieces);
  /// Unless `rows` is undefined, on only those of the tokens.
  std::vector<at::Tensor> run_package(const std::vector<at::Tensor>& slots, const at::Tensor& rows);
  /// `query` is [1, heads, tokens, width]. The others, and the result, are [1, tokens, heads,
  /// width].
  at::Tensor attend(const at::Tensor& query, const at::Tensor& key, const at::Tensor& value,
                    std::span<const Piece> pieces);

  std::shared_ptr<const Step> step_;
  const kernels::cpu::Kernel& kernel_;
  /// By segment. They are made anew for each batch, since a tensor's memory may have moved.
  std::vector<std::vector<Call>> calls_;
  std::deque<Text> texts_;
  at::Tensor self_;          // a Handle<Batch*>, for the packages
  size_t segment_ = 0;       // that is running
  bool is_halfway_ = false;  // some caches hold a part of the tokens that are being added
  std::exception_ptr error_;
};

}  // namespace quip::generation
