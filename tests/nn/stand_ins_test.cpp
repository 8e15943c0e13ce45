// The stand-ins for torch's attention, transformer, embedding and convolution modules.
#include <torch/nn/modules/container/sequential.h>

#include <filesystem>

#include "tests/model/net.h"
#include "tests/nn/checkpoint.h"

namespace quip::testing {
namespace {

namespace nn = torch::nn;

/// At 8 bits, what is left is the kernels' int8 error. A misplaced row or mask is far above this.
constexpr double kFaithful = 0.03;

struct StandIns : Seeded {
  ~StandIns() override { std::filesystem::remove(path); }

  /// Follows a stand-in from torch's checkpoint to its own. `run` runs either module.
  template <typename Stock, typename Own, typename Settings, typename Run>
  void check(const Settings& settings, int64_t layers, const Run& run,
             Options options = quiet()) const {
    Stock stock(settings);
    const auto fresh = [&] {
      Own module(settings);
      module->eval();
      return module;
    };
    Own own = fresh();
    stock->eval();
    save_and_load(stock, own);
    const at::Tensor dense = run(stock);
    EXPECT_LT(worst(run(own), dense), 1e-5);

    const auto forward = [&](int /*batch*/) { run(own); };
    options.bits(8).layers("all");
    EXPECT_ERROR(quantize(*own, std::vector{0}, forward, Options(options).skip({"absent"})),
                 "a pattern in skip must match a layer");
    EXPECT_EQ(own->named_parameters().keys(), stock->named_parameters().keys());
    EXPECT_EQ(quantize(*own, std::vector{0}, forward, options).quantized().layers, layers);
    const at::Tensor quantized = run(own);
    EXPECT_THAT(relative_error(quantized, dense),
                ::testing::AllOf(::testing::Gt(1e-4), ::testing::Lt(kFaithful)));

    Own archived = fresh();
    save_and_load(own, archived);
    Own loaded = fresh();
    save(*own, path);
    load(*loaded, path);
    Own cloned(std::dynamic_pointer_cast<typename Own::ContainedType>(own->clone()));
    cloned->eval();
    save_and_load(stock, own);
    EXPECT_LT(worst(run(own), dense), 1e-5);
    for (Own& other : std::vector{archived, loaded, cloned})
      EXPECT_TRUE(run(other).equal(quantized));
  }

  const std::string path = ::testing::TempDir() + "stand_in" + std::to_string(getpid());
};

TEST_F(StandIns, Attention) {
  const at::Tensor query = at::randn({7, 12, 64});
  const at::Tensor padding = at::arange(9) >= at::randint(3, 10, {12, 1});
  const at::Tensor mask = 3 * at::randn({7, 9});
  const auto plain = nn::MultiheadAttentionOptions(64, 4);
  for (const auto& settings :
       {plain, nn::MultiheadAttentionOptions(plain).bias(false).add_zero_attn(true),
        nn::MultiheadAttentionOptions(plain).kdim(48).vdim(48).add_bias_kv(true)}) {
    const at::Tensor memory = at::randn({9, 12, settings.kdim()});
    const auto run = [&](auto& module) {
      const auto [output, weights] = module->forward(query, memory, memory, padding, true, mask);
      return at::cat({output.flatten(), weights.flatten()});
    };
    check<nn::MultiheadAttention, QuIPMultiheadAttention>(settings, 4, run);
    check<nn::MultiheadAttention, QuIPMultiheadAttention>(settings, 3, run,
                                                          quiet().skip({"k_proj"}));
  }
}

TEST_F(StandIns, Transformer) {
  const at::Tensor source = at::randn({20, 8, 64});
  const at::Tensor target = at::randn({9, 8, 64});
  const at::Tensor padding = at::arange(20) >= at::randint(5, 21, {8, 1});
  const at::Tensor causal = nn::TransformerImpl::generate_square_subsequent_mask(9);
  const auto settings =
      nn::TransformerOptions(64, 4, 2, 1).dim_feedforward(96).activation(torch::kGELU);
  check<nn::Transformer, QuIPTransformer>(settings, 22, [&](auto& module) {
    return module->forward(source, target, {}, causal, {}, padding, {}, padding);
  });
}

TEST_F(StandIns, AStackStartsFromItsLayersParameters) {
  const nn::TransformerEncoderOptions settings(nn::TransformerEncoderLayerOptions(32, 4).dropout(0),
                                               2);
  const at::Tensor source = at::randn({5, 3, 32});
  EXPECT_LT(
      worst(QuIPTransformerEncoder(settings)(source), nn::TransformerEncoder(settings)(source)),
      1e-5);
}

TEST_F(StandIns, Convolutions) {
  const at::Tensor images = at::randn({4, 24, 11, 13});
  const nn::Conv2dOptions plain(24, 40, {3, 2});
  for (const auto& settings :
       {nn::Conv2dOptions(plain).stride({1, 2}).padding({2, 1}).dilation({2, 1}),
        nn::Conv2dOptions(24, 40, 3).padding(torch::kSame).bias(false),
        nn::Conv2dOptions(plain).padding({1, 2}).padding_mode(torch::kReflect)}) {
    check<nn::Conv2d, QuIPConv2d>(settings, 1, [&](auto& module) { return module(images); });
  }
  check<nn::Conv1d, QuIPConv1d>(nn::Conv1dOptions(24, 40, 5).stride(2).padding(3), 1,
                                [&](auto& module) { return module(images.flatten(2)); });
}

TEST_F(StandIns, Embedding) {
  const at::Tensor tokens = at::randint(100, {8, 20}, at::kLong);
  check<nn::Embedding, QuIPEmbedding>(nn::EmbeddingOptions(100, 64).padding_idx(0), 1,
                                      [&](auto& module) { return module(tokens); });
}

TEST_F(StandIns, InASequentialTheyFollowTheOptionLayersAndAreClonedAndCast) {
  const QuIPConv1d convolution(20, 48, 3);
  nn::Sequential model(QuIPEmbedding(100, 64), convolution,
                       QuIPConv1d(nn::Conv1dOptions(48, 48, 3).groups(48)), QuIPLinear(60, 64));
  const at::Tensor tokens = at::randint(100, {8, 20}, at::kLong);
  const auto run = [&](const nn::Sequential& module, const Options& options) {
    return quantize(
        *module.ptr(), std::vector{tokens}, [&](const at::Tensor& x) { module.ptr()->forward(x); },
        options);
  };
  const auto copy_of = [](const nn::Sequential& module) {
    return nn::Sequential(std::dynamic_pointer_cast<nn::SequentialImpl>(module->clone()));
  };
  const nn::Sequential linear_only = copy_of(model);
  EXPECT_EQ(row_of(run(linear_only, quiet()), "1").dense_reason, "only layers='all' quantizes it");
  EXPECT_TRUE(linear_only->named_parameters().contains("1.weight"));

  EXPECT_EQ(row_of(run(model, quiet().layers("all")), "2").dense_reason,
            "it is a grouped or depthwise convolution");
  EXPECT_THAT(model->named_parameters().keys(), ::testing::ElementsAre("2.weight", "2.bias"));
  const at::Tensor output = model->forward(tokens);
  EXPECT_TRUE(copy_of(model)->forward(tokens).equal(output));
  model->to(at::kDouble);
  EXPECT_LT(relative_error(model->forward(tokens), output), kFaithful);
  EXPECT_EQ(convolution->weight.scalar_type(), at::kDouble);
  EXPECT_TRUE(convolution->weight.isnan().all().item<bool>());
}

}  // namespace
}  // namespace quip::testing
