#include <torch/nn/modules/container/sequential.h>
#include <torch/nn/modules/linear.h>

#include "format/random_state.h"
#include "tests/nn/checkpoint.h"
#include "tests/support.h"

namespace quip::testing {
namespace {

using torch::nn::LinearOptions;

struct QuIPLinearTest : Seeded {
  at::Tensor inputs = activations(100, 48);

  QuIPLinear quantized(const Options& options = {}, bool bias = true) const {
    QuIPLinear layer(LinearOptions(48, 20).bias(bias));
    layer->quantize(inputs, options);
    return layer;
  }
};

TEST_F(QuIPLinearTest, IsLinearUntilItIsQuantized) {
  at::manual_seed(3);
  torch::nn::Linear plain(48, 20);
  at::manual_seed(3);
  QuIPLinear layer(48, 20);
  EXPECT_TRUE(layer(inputs).equal(plain(inputs)));
  EXPECT_EQ(layer->named_parameters().keys(), plain->named_parameters().keys());
  layer(inputs).sum().backward();
  plain(inputs).sum().backward();
  EXPECT_TRUE(layer->weight.grad().equal(plain->weight.grad()));

  layer->reset_parameters();
  EXPECT_FALSE(layer(inputs).equal(plain(inputs)));
  save_and_load(plain, layer);
  EXPECT_TRUE(layer(inputs).equal(plain(inputs)));
  torch::nn::Linear back(48, 20);
  save_and_load(layer, back);
  EXPECT_TRUE(back(inputs).equal(plain(inputs)));
}

TEST_F(QuIPLinearTest, KeepsNoDenseWeightOnceQuantized) {
  QuIPLinear layer(48, 20);
  const at::Tensor dense = layer(inputs);
  layer->quantize(inputs, Options().bits(4));
  EXPECT_LT(relative_error(layer(inputs), dense), 0.06);
  EXPECT_TRUE(layer->parameters().empty());
  EXPECT_EQ(layer->weight.sizes(), at::IntArrayRef({20, 48}));
  EXPECT_EQ(layer->weight.storage().nbytes(), sizeof(float));
  EXPECT_EQ(c10::str(*layer),
            "quip::QuIPLinear(in_features=48, out_features=20, bias=true, bits=4)");
  EXPECT_ERROR(layer->quantize(inputs), "got one already quantized");
}

TEST_F(QuIPLinearTest, SavesAndLoadsUnderEveryOption) {
  for (const bool bias : {true, false}) {
    for (const Options& options :
         {Options(), Options().bits(3), Options().bits(4), Options().recipe("paper"),
          Options().centre(false), Options().rotate_outputs(true),
          Options().rotate_outputs(true).balance(false), Options().rescale(false),
          Options().permute(true), Options().range(2.0), Options().damping(1), Options().seed(-5),
          Options().processing("baseline"), Options().recipe("paper").min_max(true),
          Options().rotate(false), Options().factors(3), Options().rounding("ldlq_rg")}) {
      QuIPLinear saved = quantized(options, bias);
      QuIPLinear fresh(LinearOptions(48, 20).bias(bias));
      QuIPLinear other = quantized(Options().bits(3).recipe("paper"), bias);
      save_and_load(saved, fresh);
      save_and_load(saved, other);
      EXPECT_TRUE(fresh(inputs).equal(saved(inputs)));
      EXPECT_TRUE(other(inputs).equal(saved(inputs)));
    }
  }
}

TEST_F(QuIPLinearTest, ADenseCheckpointMakesItDenseAgain) {
  QuIPLinear layer = quantized();
  torch::nn::Linear plain(48, 20);
  save_and_load(plain, layer);
  EXPECT_FALSE(layer->is_quantized());
  EXPECT_TRUE(layer->buffers().empty());
  EXPECT_TRUE(layer->weight.requires_grad());
  EXPECT_TRUE(layer(inputs).equal(plain(inputs)));
}

TEST_F(QuIPLinearTest, ARefusedCheckpointLeavesItAsItWas) {
  QuIPLinear layer(48, 21);
  const at::Tensor before = layer(inputs);
  EXPECT_ERROR(save_and_load(quantized(), layer),
               "a layer with 48 inputs and 21 outputs, got 48 and 20");
  QuIPLinear future = quantized();
  future->named_buffers()["header"][0] = 99;
  EXPECT_ERROR(save_and_load(future, layer),
               "reads format versions 1 to 4, but the layer has version 99");
  QuIPLinear inflated = quantized();
  const at::Tensor scales = inflated->named_buffers()["row_scale"];
  scales.set_(at::ones({1}, scales.options()).expand({1 << 30}));
  EXPECT_ERROR(save_and_load(inflated, layer),
               "row_scale must be stored whole, got shape [1073741824] in 2 bytes");
  EXPECT_TRUE(layer(inputs).equal(before));
}

TEST_F(QuIPLinearTest, ClonesShareNoMemory) {
  torch::nn::Sequential model(quantized(), QuIPLinear(20, 5));
  const at::Tensor expected = model->forward(inputs);
  const auto copy = std::dynamic_pointer_cast<torch::nn::SequentialImpl>(model->clone());
  const at::NoGradGuard no_grad;
  for (const at::Tensor& tensor : model->parameters()) tensor.zero_();
  for (const at::Tensor& tensor : model->buffers()) tensor.zero_();
  EXPECT_TRUE(copy->forward(inputs).equal(expected));
}

TEST_F(QuIPLinearTest, FollowsItsModelToAnotherTypeOrDevice) {
  QuIPLinear layer = quantized(Options().permute(true));
  const LayerState state = layer->state();
  const at::Tensor expected = layer(inputs);
  torch::nn::Sequential model(layer, QuIPLinear(20, 5));
  model->to(at::kDouble);
  EXPECT_EQ(model->forward(inputs.to(at::kDouble)).scalar_type(), at::kDouble);
  model->to(at::kCPU, at::kBFloat16);
  EXPECT_EQ(layer->dequantize().scalar_type(), at::kBFloat16);
  EXPECT_TRUE(same_state(layer->state(), state));
  EXPECT_TRUE(layer(inputs).equal(expected));

  layer->to(at::Device(at::kMeta));
  EXPECT_TRUE(layer->named_buffers()["codes"].is_meta());
  EXPECT_ERROR(layer(inputs), "input must be on the device of the state, meta, got cpu");
  EXPECT_EQ(layer(inputs.to(at::kMeta)).sizes(), expected.sizes());
}

}  // namespace
}  // namespace quip::testing
