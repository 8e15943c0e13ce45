// What quantize does to a C++ model, and what it leaves alone.
#include <c10/core/InferenceMode.h>
#include <torch/nn/cloneable.h>
#include <torch/nn/modules/embedding.h>
#include <torch/nn/modules/linear.h>

#include <map>

#include "tests/model/net.h"
#include "tests/nn/checkpoint.h"

namespace quip::testing {
namespace {

using Quantize = Seeded;

struct LanguageModel : torch::nn::Cloneable<LanguageModel> {
  LanguageModel() { reset(); }  // NOLINT(clang-analyzer-optin.cplusplus.VirtualCall)
  void reset() override {
    body = register_module("body", QuIPLinear(kWidth, kWidth));
    head = register_module("head", QuIPLinear(torch::nn::LinearOptions(kWidth, 101).bias(false)));
    embedding = register_module("embedding", QuIPEmbedding(head));
  }
  at::Tensor forward(const at::Tensor& tokens) { return head(body(embedding(tokens)).tanh()); }

  QuIPLinear body{nullptr};
  QuIPLinear head{nullptr};
  QuIPEmbedding embedding{nullptr};
};

TEST_F(Quantize, SwapsEveryLayerAndReportsIt) {
  Net net(3);
  const std::vector<at::Tensor> batches = some_batches();
  const at::Tensor dense = net.forward(batches[0]);
  std::vector<std::string> steps;
  const Report report = net.quantize(batches, Options().bits(3).progress([&](const Progress& now) {
    steps.push_back(c10::str(now.stage, " ", now.done, "/", now.total, " ", now.detail));
  }));
  EXPECT_LT(relative_error(net.forward(batches[0]), dense), 0.1);
  EXPECT_EQ(report.quantized().layers, 3);
  EXPECT_EQ(report.dense().layers, 0);
  EXPECT_THAT(report.notes, ::testing::IsEmpty());
  EXPECT_EQ(row_of(report, "fc1").bits, 3);
  EXPECT_EQ(row_of(report, "fc1").bytes, net.layers[1]->state().bytes());
  EXPECT_EQ(steps.front(), "calibrating 0/4 ");
  EXPECT_EQ(steps[1], "estimate 0/0 about 0.1 GB of memory beside the model");
  EXPECT_EQ(steps.back(), "quantizing 3/3 fc2");
  EXPECT_ERROR(net.quantize(batches), "whose layer 'fc0' is already quantized");
}

TEST_F(Quantize, TheCallersAutocastIsKeptOnlyIfTheModelNeedsIt) {
  const std::vector<at::Tensor> batches = some_batches();
  const auto quantized = [&](bool autocasts, at::ScalarType input_type) {
    at::manual_seed(1);
    Net net(2);
    c10::impl::LocalDispatchKeySet keys = c10::impl::tls_local_dispatch_key_set();
    if (autocasts) keys.excluded_ = keys.excluded_.remove(c10::DispatchKey::AutocastCPU);
    const c10::impl::ForceDispatchKeyGuard mode(keys);
    net.quantize({batches[0].to(input_type), batches[1].to(input_type)}, quiet().bits(4));
    return net.layers[1]->dequantize();
  };
  const at::Tensor plain = quantized(false, at::kFloat);
  EXPECT_TRUE(quantized(true, at::kFloat).equal(plain));
  EXPECT_LT(relative_error(quantized(true, at::kBFloat16), plain), 0.3);
}

TEST_F(Quantize, ATiedEmbeddingReadsTheHeadsCodes) {
  const auto model = std::make_shared<LanguageModel>();
  const at::Tensor tokens = at::randint(101, {8, 40}, at::kLong);
  const at::Tensor dense = model->forward(tokens);
  const Report report =
      quantize(*model, tokens.chunk(2), [&](const at::Tensor& x) { model->forward(x); }, quiet());
  EXPECT_EQ(row_of(report, "head").bits, 4);
  EXPECT_EQ(row_of(report, "body").bits, 2);
  EXPECT_TRUE(model->parameters().empty());
  EXPECT_LT(worst(model->embedding(at::arange(101)), model->head->dequantize()), 1e-6);
  const at::Tensor quantized = model->forward(tokens);
  EXPECT_LT(relative_error(quantized, dense), 0.3);

  auto loaded = std::make_shared<LanguageModel>();
  save_and_load(model, loaded);
  EXPECT_TRUE(loaded->forward(tokens).equal(quantized));
  const auto copy = std::dynamic_pointer_cast<LanguageModel>(model->clone());
  model->head->reset();
  EXPECT_TRUE(copy->forward(tokens).equal(quantized));
}

TEST_F(Quantize, ListsWhatStaysDenseWithTheReason) {
  Net net(6);
  torch::nn::Linear plain = net.register_module("plain", torch::nn::Linear(kWidth, kWidth));
  auto table = net.register_module("table", torch::nn::Embedding(kWidth, kWidth));
  table->weight.set_data(net.layers[4]->weight);
  net.register_parameter("positions", at::ones({2, 3, 4}));
  const auto forward = [&](at::Tensor x) {
    x = plain(net.layers[4](net.layers[3](net.layers[0](x))));
    x = x.to(net.layers[0]->weight.scalar_type()) + net.layers[5](x) + net.layers[5]->bias;
    return net.layers[1](x) + net.layers[1]->weight[0];
  };
  const std::vector<at::Tensor> batches = some_batches();
  const at::Tensor dense = forward(batches[0]);
  const Report report = quantize(net, batches, forward, quiet().bits(4).skip({"*3"}));

  EXPECT_LT(relative_error(forward(batches[0]), dense), 0.1);
  EXPECT_EQ(report.quantized().layers, 1);
  EXPECT_EQ(row_of(report, "fc1").dense_reason, "its parameters are also read by aten::select");
  EXPECT_EQ(row_of(report, "fc2").dense_reason, "no calibration batch reached it");
  EXPECT_EQ(row_of(report, "fc3").dense_reason, "skipped by the pattern '*3'");
  EXPECT_THAT(row_of(report, "fc4").dense_reason, HasSubstr("tied to 'table'"));
  EXPECT_EQ(row_of(report, "fc5").dense_reason, "its parameters are also read by aten::add");
  EXPECT_THAT(row_of(report, "plain").dense_reason, HasSubstr("not a quip::QuIPLinear"));
  EXPECT_EQ(row_of(report, "positions").weights(), 24);
}

TEST_F(Quantize, GivesTheHeadAndNamedLayersTheirOwnWidth) {
  Net net(2);
  QuIPLinear classifier = net.register_module("classifier", QuIPLinear(kWidth, 24));
  const Report report = quantize(
      net, some_batches(), [&](const at::Tensor& x) { classifier(net.forward(x)); },
      quiet().layer_bits({{"fc[1-9]", 3}}));
  EXPECT_EQ(row_of(report, "fc0").bits, 2);
  EXPECT_EQ(row_of(report, "fc1").bits, 3);
  EXPECT_EQ(row_of(report, "classifier").bits, 4);
}

TEST_F(Quantize, TakesABareLayerInAnyOfTheCallersModes) {
  QuIPLinear layer(kWidth, 7);
  const std::vector<at::Tensor> batches = some_batches();
  {
    const c10::InferenceMode inference;
    EXPECT_EQ(quantize(*layer, batches, layer, quiet()).layers.at(0).bits, 2);
  }
  const at::Tensor input = batches[0].clone().requires_grad_();
  layer(input).sum().backward();
  EXPECT_LT(worst(input.grad()[0], layer->dequantize().sum(0)), 0.01);
}

TEST_F(Quantize, RefusesBeforeAnyBatchRuns) {
  Net net(2);
  int runs = 0;
  const auto attempt = [&](torch::nn::Module& model, int64_t batches, const Options& options) {
    quantize(model, std::vector<int>(batches), [&](int) { ++runs; }, options);
  };
  Net empty(0);
  EXPECT_ERROR(attempt(net, 1, quiet().bits(5)), "bits must be 2, 3, 4, 6 or 8, got 5");
  EXPECT_ERROR(attempt(net, 0, quiet()), "batches must hold at least one batch");
  EXPECT_ERROR(attempt(net, 1, quiet().skip({"lm_head"})),
               "must match a layer, such as 'fc1', got 'lm_head'");
  EXPECT_ERROR(attempt(net, 1, quiet().skip({"*"})), "got none\n  fc0: skipped by the pattern '*'");
  EXPECT_ERROR(attempt(empty, 1, quiet()),
               "must have a linear layer that can be quantized, got none");
  net.layers[1]->weight.detach()[0][0] = NAN;
  EXPECT_ERROR(attempt(net, 1, quiet()), "layer 'fc1': weight must be finite");
  EXPECT_EQ(runs, 0);
}

TEST_F(Quantize, NotesTooFewTokens) {
  EXPECT_THAT(Net(2).quantize({at::randn({5, kWidth})}).notes,
              ::testing::ElementsAre(HasSubstr("fewer tokens than they have inputs")));
}

TEST_F(Quantize, ZeroSwapsIsNoSuccess) {
  Net net(1);
  EXPECT_ERROR(quantize(
                   net, some_batches(), [](const at::Tensor&) {}, quiet()),
               "fc0: no calibration batch reached it");
}

TEST_F(Quantize, RefusesAnInfAtOnce) {
  Net net(3);
  const std::vector<at::Tensor> batches = some_batches();
  batches[2][7][1] = INFINITY;
  int runs = 0;
  const auto forward = [&](const at::Tensor& x) { return ++runs, net.forward(x); };
  const std::string error = error_of([&] { quantize(net, batches, forward, quiet()); });
  EXPECT_THAT(error, HasSubstr("layer 'fc0': the input must be finite"));
  EXPECT_THAT(error, HasSubstr("in batch 2 (counting from 0)"));
  EXPECT_EQ(runs, 3);
  EXPECT_TRUE(net.is_dense());
}

TEST_F(Quantize, CancellingHalfWayLeavesTheModelAsItWas) {
  Net net(4);
  const at::Tensor counter = net.register_buffer("counter", at::zeros({1}));
  net.register_buffer("adjacency", at::eye(3).to_sparse());
  net.layers[1]->eval();
  const std::vector<at::Tensor> batches = some_batches();
  const at::Tensor before = net.forward(batches[0]);
  const auto forward = [&](const at::Tensor& x) {
    EXPECT_FALSE(net.is_training());
    EXPECT_FALSE(at::GradMode::is_enabled());
    counter.add_(1);
    return net.forward(x);
  };
  const auto cancel = [](const Progress& now) {
    if (now.detail == "fc1") throw std::runtime_error("cancelled");
  };
  EXPECT_ERROR(quantize(net, batches, forward, Options().progress(cancel)), "cancelled");
  EXPECT_TRUE(net.is_dense());
  EXPECT_TRUE(net.forward(batches[0]).equal(before));
  EXPECT_EQ(counter.item<float>(), 0);
  EXPECT_TRUE(net.is_training());
  EXPECT_FALSE(net.layers[1]->is_training());
}

TEST_F(Quantize, ASeedFixesTheCodesAndTheGlobalRandomStateIsLeftAlone) {
  const std::vector<at::Tensor> batches = some_batches();
  const auto run = [&](int64_t seed) {
    at::manual_seed(1);
    Net net(2);
    at::manual_seed(2);
    quantize(
        net, batches, [&](const at::Tensor& x) { return net.forward(x) + at::randn({1}); },
        quiet().seed(seed));
    const at::Tensor next = at::randn({4});
    at::manual_seed(2);
    EXPECT_TRUE(next.equal(at::randn({4})));
    return net.layers[1]->state();
  };
  EXPECT_TRUE(same_state(run(7), run(7)));
  EXPECT_FALSE(same_state(run(7), run(8)));
}

TEST_F(Quantize, AModelThatNoticesItsConversionIsRefusedAndStaysDense) {
  Net net(2);
  const QuIPMultiheadAttention attention =
      net.register_module("attention", QuIPMultiheadAttention(kWidth, 2));
  const std::vector<at::Tensor> batches = activations(200, kWidth).view({50, 4, kWidth}).chunk(2);
  const auto run = [&](const at::Tensor& x) {
    return net.forward(std::get<0>(attention.ptr()->forward(x, x, x)));
  };
  const at::Tensor before = run(batches[0]);
  const std::vector<std::string> names = net.named_parameters().keys();
  const auto expect_refusal = [&](const std::function<at::Tensor(const at::Tensor&)>& change,
                                  const char* cause) {
    const auto forward = [&](const at::Tensor& x) {
      return net.is_dense() ? run(x) : change(run(x));
    };
    EXPECT_ERROR(quantize(net, batches, forward, quiet()), cause);
    EXPECT_TRUE(net.is_dense() && !attention->is_quantized() && net.is_training());
    EXPECT_EQ(net.named_parameters().keys(), names);
    EXPECT_TRUE(run(batches[0]).equal(before));
  };
  expect_refusal([](const at::Tensor& y) { return -y; },
                 "then differs by 200% from what its codes");
  expect_refusal([](const at::Tensor& y) { return y / 0; }, "differs in shape or in being finite");
  expect_refusal([](const at::Tensor& y) { return y.view({7}); }, "then fails on batch 0 (shape");
  EXPECT_EQ(quantize(net, batches, run, quiet()).quantized().layers, 6);
}

TEST_F(Quantize, PaddingChangesNoCodeWhereverItsMaskIs) {
  struct Masked {
    at::Tensor x;
    at::Tensor attention_mask;
  };
  const at::Tensor real = at::arange(30) < at::randint(5, 30, {6, 1});
  const at::Tensor x = activations(180, kWidth).view({6, 30, kWidth});
  const auto state_with = [&](double padding, int way) {
    at::manual_seed(1);
    Net net(1);
    QuIPMultiheadAttention attention(kWidth, 2);
    const at::Tensor input = x.masked_fill(real.logical_not().unsqueeze(2), padding);
    if (way == 0) {
      quantize(
          net, std::vector{Masked{input, real}},
          [&](const Masked& batch) { return net.forward(batch.x); }, quiet());
    } else if (way == 1) {
      const std::map<std::string, at::Tensor> named = {{"x", input}, {"attention_mask", real}};
      quantize(
          net, std::vector{named}, [&](const auto& batch) { return net.forward(batch.at("x")); },
          quiet());
    } else {
      net.register_module("attention", attention);
      quantize(
          net, std::vector{input},
          [&](const at::Tensor& batch) {
            const at::Tensor y = net.forward(batch).transpose(0, 1);
            return std::get<0>(attention(y, y, y, real.logical_not()));
          },
          quiet());
      return std::vector{net.layers[0]->state(), attention->layers().back()->state()};
    }
    return std::vector{net.layers[0]->state()};
  };
  for (const int way : {0, 1, 2}) {
    EXPECT_TRUE(std::ranges::equal(state_with(0, way), state_with(-100, way), same_state)) << way;
  }
}

}  // namespace
}  // namespace quip::testing
