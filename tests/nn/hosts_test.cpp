// What a C++ program may do to quip's modules: subclass, clone, write to and reload them.
#include <c10/core/InferenceMode.h>
#include <torch/nn/modules/container/sequential.h>
#include <torch/nn/modules/linear.h>

#include <filesystem>

#include "tests/model/net.h"
#include "tests/nn/checkpoint.h"

namespace quip::testing {
namespace {

using torch::nn::Sequential;

/// Adds a parameter, a buffer and a child to one of quip's modules.
template <typename Base>
struct Gated : Base {
  template <typename... Arguments>
  explicit Gated(Arguments... arguments) : Base(arguments...) {
    gate = this->register_parameter("gate", at::randn({kWidth}));
    shift = this->register_buffer("shift", at::randint(9, {kWidth}, at::kLong));
    after = this->register_module("after", QuIPLinear(kWidth, kWidth));
  }
  at::Tensor forward(const at::Tensor& x) { return after(Base::forward(x) * gate) + shift; }

  at::Tensor gate;
  at::Tensor shift;
  QuIPLinear after = nullptr;
};

struct Hosts : Seeded {
  ~Hosts() override { std::filesystem::remove(path); }

  template <typename Model>
  static Report quantize_on(Model& model, const at::Tensor& input, Options options = quiet()) {
    return quantize(
        model, std::vector{input}, [&](const at::Tensor& x) { model.forward(x); },
        options.bits(8).layers("all"));
  }
  static Sequential clone_of(const Sequential& model) {
    return std::dynamic_pointer_cast<torch::nn::SequentialImpl>(model->clone());
  }
  static Sequential tied() {
    const QuIPLinear head(torch::nn::LinearOptions(kWidth, 100).bias(false));
    return Sequential(QuIPEmbedding(head), QuIPLinear(kWidth, kWidth), head);
  }
  static Sequential every_kind() {
    return Sequential(
        QuIPEmbedding(100, 64), QuIPConv1d(20, 48, 3), QuIPLinear(62, 64),
        QuIPTransformerEncoderLayer(
            torch::nn::TransformerEncoderLayerOptions(64, 4).dim_feedforward(64).dropout(0)));
  }

  template <typename Base, typename... Arguments>
  void check_subclass(const at::Tensor& input, Arguments... arguments) const {
    const auto make = [&] { return std::make_shared<Gated<Base>>(arguments...); };
    const auto model = make();
    const at::Tensor dense = model->forward(input);
    EXPECT_EQ(quantize_on(*model, input).quantized().layers, 2);
    EXPECT_THAT(model->named_parameters().keys(), ::testing::ElementsAre("gate"));
    const at::Tensor output = model->forward(input);
    EXPECT_LT(relative_error(output, dense), 0.03);

    auto archived = make();
    save_and_load(model, archived);
    EXPECT_TRUE(archived->forward(input).equal(output));
    const auto loaded = make();
    save(*model, path);
    load(*loaded, path);
    EXPECT_TRUE(loaded->forward(input).equal(output));

    EXPECT_ERROR(model->clone(),
                 "a subclass that registers tensors or children must override clone");
    model->to(at::Device(at::kCPU));
    EXPECT_EQ(model->shift.scalar_type(), at::kLong);
    model->to(at::kDouble);
    EXPECT_EQ(model->gate.scalar_type(), at::kDouble);
    model->reset();
    EXPECT_TRUE(model->named_parameters().contains("gate"));
  }

  const std::string path = ::testing::TempDir() + "hosts" + std::to_string(getpid());
  const at::Tensor tokens = at::randint(100, {8, 20}, at::kLong);
};

TEST_F(Hosts, ASubclassKeepsWhatItRegistered) {
  check_subclass<QuIPLinearImpl>(at::randn({200, kWidth}), kWidth, kWidth);
  check_subclass<QuIPEmbeddingImpl>(tokens, 100, kWidth);
  check_subclass<QuIPConv1dImpl>(at::randn({8, 24, kWidth + 2}), 24, 40, 3);
}

struct HoldsASubclass : torch::nn::Cloneable<HoldsASubclass> {
  HoldsASubclass() { HoldsASubclass::reset(); }
  void reset() override {
    layer = register_module("layer", std::make_shared<Gated<QuIPLinearImpl>>(kWidth, kWidth));
  }
  at::Tensor forward(const at::Tensor& x) const { return layer->forward(x); }

  std::shared_ptr<Gated<QuIPLinearImpl>> layer;
};

TEST_F(Hosts, AParentClonesASubclassWhole) {
  HoldsASubclass model;
  const at::Tensor input = at::randn({200, kWidth});
  quantize_on(model, input);
  const at::Tensor output = model.forward(input);
  const auto copy = std::dynamic_pointer_cast<HoldsASubclass>(model.clone());
  model.layer->gate.detach().zero_();
  EXPECT_TRUE(copy->forward(input).equal(output));
}

TEST_F(Hosts, ACloneOfATiedModelReadsItsOwnHead) {
  Sequential model = tied();
  Sequential copy = clone_of(model);
  const at::Tensor dense = model->forward(tokens);
  quantize_on(*model, tokens);
  EXPECT_TRUE(copy->forward(tokens).equal(dense));

  Sequential other = tied();
  quantize_on(*other, tokens);
  EXPECT_ERROR(save_and_load(other, copy), "must be tied again before torch::load");
  save(*other, path);
  load(*copy, path);
  EXPECT_TRUE(copy->forward(tokens).equal(other->forward(tokens)));
  Sequential cast = clone_of(other);
  cast->to(at::kDouble);
  EXPECT_EQ(cast->forward(tokens).scalar_type(), at::kDouble);

  Sequential trained = clone_of(tied());
  trained->parameters().back().detach().add_(1);
  EXPECT_ERROR(save(*trained, path), "got one whose head has changed");
}

TEST_F(Hosts, AWriteToAQuantizedWeightIsRefused) {
  Sequential model = every_kind();
  quantize_on(*model, tokens);
  const at::Tensor output = model->forward(tokens);
  auto& layer = model->at<QuIPLinearImpl>(2);
  auto& convolution = model->at<QuIPConv1dImpl>(1);
  auto& attention = *model->at<QuIPTransformerEncoderLayerImpl>(3).self_attn;
  for (at::Tensor* member :
       {&model->at<QuIPEmbeddingImpl>(0).weight, &convolution.weight, &convolution.bias,
        &layer.weight, &layer.bias, &attention.in_proj_weight, &attention.in_proj_bias,
        &attention.out_proj->bias}) {
    const std::string refusal = "quip: a quantized module's weight and bias must not be written to";
    EXPECT_ERROR((*member)[3] = -1e9, refusal);
    EXPECT_ERROR(member->data().zero_(), refusal);
    {
      const c10::InferenceMode inference;
      EXPECT_ERROR(member->zero_(), refusal);
    }
    member->requires_grad_(false);
    const at::Tensor kept = std::exchange(*member, at::zeros(member->sizes()));
    EXPECT_ERROR(model->forward(tokens), "must not be replaced");
    *member = kept;
  }
  EXPECT_TRUE(model->forward(tokens).equal(output));
  layer.bias.set_data(at::zeros({64}));
  EXPECT_ERROR(model->forward(tokens), "quip: a quantized module's bias must not be replaced");
}

TEST_F(Hosts, ADenseCheckpointMakesEveryKindDenseAgainOrChangesNothing) {
  Sequential dense = every_kind();
  Sequential model = every_kind();
  dense->to(at::kDouble);
  model->to(at::kDouble);
  quantize_on(*model, tokens, quiet().skip({"*.k_proj"}));
  const at::Tensor quantized = model->forward(tokens);

  const Sequential longer = clone_of(dense);
  longer.ptr()->push_back(QuIPLinear(64, 64));
  save(*longer, path);
  EXPECT_ERROR(load(*model, path), "the model has no tensor '4.bias'");
  EXPECT_TRUE(model->forward(tokens).equal(quantized));

  save(*dense, path);
  load(*model, path);
  EXPECT_TRUE(model->forward(tokens).equal(dense->forward(tokens)));
  EXPECT_EQ(model->named_parameters().keys(), dense->named_parameters().keys());
}

TEST_F(Hosts, InferenceModeDoesNotStayInTheModel) {
  Sequential model = every_kind();
  {
    const c10::InferenceMode inference;
    quantize_on(*model, tokens, quiet().skip({"*.k_proj"}));
  }
  EXPECT_THAT(model->buffers(),
              ::testing::Each(::testing::Property(&at::Tensor::is_inference, false)));
  EXPECT_THAT(model->parameters(),
              ::testing::Each(::testing::Property(&at::Tensor::is_inference, false)));
}

}  // namespace
}  // namespace quip::testing
