#pragma once

#include <quip/composite.h>
#include <torch/nn/modules/conv.h>

namespace quip {

/// Stands in for torch's convolution `Stock`, with the same constructors, parameters, checkpoints
/// and results until it is quantized. A grouped or depthwise one stays dense.
template <typename Stock>
class QuIPConvImpl : public detail::StandIn<QuIPConvImpl<Stock>, Stock> {
 public:
  using detail::StandIn<QuIPConvImpl, Stock>::StandIn;

  // NOLINTNEXTLINE(bugprone-derived-method-shadowing-base-method): torch's is not virtual.
  at::Tensor forward(const at::Tensor& input);

  std::vector<detail::Composite::Matrix> matrices() const override;
  std::string obstacle() const override;

 private:
  std::vector<std::string> dense_names() const override { return {"weight", "bias"}; }
  void mirror(const std::vector<QuIPLinear>& layers) override;
};

extern template class QuIPConvImpl<torch::nn::Conv1dImpl>;
extern template class QuIPConvImpl<torch::nn::Conv2dImpl>;
using QuIPConv1dImpl = QuIPConvImpl<torch::nn::Conv1dImpl>;
using QuIPConv2dImpl = QuIPConvImpl<torch::nn::Conv2dImpl>;

TORCH_MODULE(QuIPConv1d);
TORCH_MODULE(QuIPConv2d);

}  // namespace quip
