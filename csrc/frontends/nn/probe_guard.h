#pragma once

#include <quip/linear.h>

#include <utility>

namespace quip {

/// Diverts a layer's calls, and those of an embedding tied to it, for as long as it lives.
class ProbeGuard {
 public:
  using Function = std::function<at::Tensor(const at::Tensor&)>;

  ProbeGuard(QuIPLinearImpl& layer, Function linear, Function embedding) : layer_(layer) {
    layer_.probe_ = std::move(linear);
    layer_.embedding_probe_ = std::move(embedding);
  }
  ProbeGuard(const ProbeGuard&) = delete;
  ProbeGuard& operator=(const ProbeGuard&) = delete;
  ~ProbeGuard() {
    layer_.probe_ = nullptr;
    layer_.embedding_probe_ = nullptr;
  }

 private:
  QuIPLinearImpl& layer_;
};

}  // namespace quip
