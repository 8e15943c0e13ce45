#include <ATen/ATen.h>
#include <quip/convolution.h>

#include "nn/tensors.h"
#include "ops/convolution.h"

namespace quip {
namespace {

/// In the operator's terms.
struct PaddingSizes {
  using Sizes = std::vector<int64_t>;
  Sizes operator()(at::IntArrayRef sizes) const { return sizes.vec(); }
  Sizes operator()(torch::enumtype::kValid /*word*/) const { return {0}; }
  Sizes operator()(torch::enumtype::kSame /*word*/) const { return {}; }
};

/// In the terms of at::pad, and empty for zeros.
struct PaddingMode {
  std::string operator()(torch::enumtype::kZeros /*mode*/) const { return {}; }
  std::string operator()(torch::enumtype::kReflect /*mode*/) const { return "reflect"; }
  std::string operator()(torch::enumtype::kReplicate /*mode*/) const { return "replicate"; }
  std::string operator()(torch::enumtype::kCircular /*mode*/) const { return "circular"; }
};

}  // namespace

template <typename Stock>
at::Tensor QuIPConvImpl<Stock>::forward(const at::Tensor& input) {
  std::vector<QuIPLinear> own = this->layers();
  if (own.empty()) return Stock::forward(input);
  const auto& settings = this->options;
  if (own.front()->is_quantized()) {
    require_unreplaced(this->weight, "weight");
    require_unreplaced(this->bias, "bias", settings.bias());
  }
  // Unqualified, because the variants are c10's in older versions of torch.
  const std::string mode = visit(PaddingMode(), settings.padding_mode());
  const std::vector<int64_t> padding =
      mode.empty() ? visit(PaddingSizes(), settings.padding()) : std::vector<int64_t>{0};
  return own.front()->convolve(
      mode.empty() ? input : at::pad(input, this->_reversed_padding_repeated_twice, mode),
      settings.kernel_size(), settings.stride(), padding, settings.dilation());
}

template <typename Stock>
std::vector<detail::Composite::Matrix> QuIPConvImpl<Stock>::matrices() const {
  return {{this->weight, this->bias}};
}

template <typename Stock>
std::string QuIPConvImpl<Stock>::obstacle() const {
  return this->options.groups() == 1 ? "" : ops::kGrouped;
}

template <typename Stock>
void QuIPConvImpl<Stock>::mirror(const std::vector<QuIPLinear>& layers) {
  this->weight = placeholder(this->weight.sizes(), layers.front()->weight.options());
  this->bias = layers.front()->bias;
}

template class QuIPConvImpl<torch::nn::Conv1dImpl>;
template class QuIPConvImpl<torch::nn::Conv2dImpl>;

}  // namespace quip
