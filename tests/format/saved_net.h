// The model in this folder's checkpoints and archives.
#pragma once

#include <ATen/ATen.h>
#include <quip/quip.h>

#include <filesystem>
#include <string>

namespace quip::testing {

struct SavedNet : torch::nn::Module {
  at::Tensor forward(const at::Tensor& x) {
    return dense(four_bits(three_bits(two_bits(x).tanh()).tanh()).tanh());
  }

  QuIPLinear two_bits = register_module("two_bits", QuIPLinear(37, 24));
  QuIPLinear three_bits = register_module("three_bits", QuIPLinear(24, 20));
  QuIPLinear four_bits = register_module("four_bits", QuIPLinear(20, 8));
  QuIPLinear dense = register_module("dense", QuIPLinear(8, 4));
  at::Tensor example = register_buffer("example", at::zeros({3, 37}));
  at::Tensor recorded = register_buffer("recorded", at::zeros({3, 4}));
};

/// For bands, and the widths that came with them.
struct SavedHead : torch::nn::Module {
  static std::vector<Band> bands() { return {{64, 6}, {64, 2}, {64, 4}, {8, 8}}; }

  QuIPLinear head = register_module("head", QuIPLinear(37, 200));
  at::Tensor example = register_buffer("example", at::zeros({3, 37}));
  at::Tensor recorded = register_buffer("recorded", at::zeros({3, 200}));
};

inline std::string saved_file(const std::string& name) {
  return std::filesystem::path(__FILE__).replace_filename(name);
}

}  // namespace quip::testing
