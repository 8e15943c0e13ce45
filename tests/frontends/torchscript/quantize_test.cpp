// The C++ API for TorchScript. test_models.py tries the kinds of model that only Python can write.
#include <torch/csrc/jit/api/module.h>
#include <torch/csrc/jit/serialization/import.h>

#include "tests/model/net.h"

namespace quip::testing {
namespace {

using torch::jit::Module;

/// The same weights as a C++ model and as TorchScript.
struct TorchScript : Seeded {
  TorchScript() {
    for (size_t i = 0; i < net.layers.size(); ++i) {
      Module layer("Linear");
      layer.register_parameter("weight", net.layers[i]->weight.detach(), /*is_buffer=*/false);
      layer.register_parameter("bias", net.layers[i]->bias.detach(), /*is_buffer=*/false);
      layer.define("def forward(self, x):\n  return torch.linear(x, self.weight, self.bias)\n");
      script.register_module("fc" + std::to_string(i), layer);
    }
    script.define(R"(
def forward(self, x):
  x = x + torch.tanh(self.fc0.forward(x))
  return x + torch.tanh(self.fc1.forward(x))

def first(self, x, gain: float):
  return self.fc0.forward(x) * gain
)");
  }

  static at::Tensor run(Module module, const at::Tensor& x) {
    return module.forward({x}).toTensor();
  }

  Net net{2};
  Module script{"Net"};
  std::vector<at::Tensor> batches = some_batches();
};

TEST_F(TorchScript, GetsTheCodesOfTheEagerModelAndKeepsNoProbe) {
  std::stringstream file;
  script.save(file);
  Module loaded = torch::jit::load(file);
  const Report report = quantize(loaded, batches, quiet());
  EXPECT_EQ(report.to_json(), net.quantize(batches).to_json());
  EXPECT_TRUE(loaded.attr("fc1")
                  .toModule()
                  .attr("weight_codes")
                  .toTensor()
                  .equal(net.layers[1]->state().tensors[LayerState::kCodes]));
  EXPECT_LT(worst(run(loaded, batches[0]), net.forward(batches[0])), 1e-5);

  const std::string code = loaded.dump_to_str(true, false, false);
  EXPECT_THAT(code, HasSubstr("quip::linear"));
  EXPECT_THAT(code, ::testing::Not(HasSubstr("probe")));
  EXPECT_EQ(loaded.parameters().size(), 0);
  EXPECT_EQ(inspect(loaded).quantized().bytes, report.quantized().bytes);
}

TEST_F(TorchScript, TakesArgumentVectorsAndLeavesOtherHandlesDense) {
  const Module other = script;
  const at::Tensor dense = run(script, batches[0]);
  const Report report =
      quantize(script, std::vector<std::vector<c10::IValue>>{{batches[0]}, {batches[1]}}, quiet());
  EXPECT_THAT(report.notes, ::testing::ElementsAre(HasSubstr("Other handles")));
  EXPECT_TRUE(run(other, batches[0]).equal(dense));
  const at::Tensor quantized = run(script, batches[0]);
  EXPECT_FALSE(quantized.equal(dense));
  EXPECT_TRUE(run(script.clone(), batches[0]).equal(quantized));
}

TEST_F(TorchScript, RefusesASubmoduleWhoseParentWouldStayDense) {
  std::stringstream file;
  script.save(file);
  const Module parent = torch::jit::load(file);
  Module child = parent.attr("fc0").toModule();
  EXPECT_ERROR(quantize(child, batches, quiet()), "must not be part of another TorchScript module");
  Module alone = child.clone();
  EXPECT_THAT(quantize(alone, batches, quiet()).notes, ::testing::IsEmpty());
}

TEST_F(TorchScript, AFrozenModelLetsGoOfItsDenseWeights) {
  std::stringstream file;
  script.register_attribute("training", c10::BoolType::get(), false);
  torch::jit::freeze(script).save(file);
  Module frozen = torch::jit::load(file);
  std::vector<c10::weak_intrusive_ptr<c10::StorageImpl>> weights;
  for (const torch::jit::Node* node : frozen.get_method("forward").graph()->nodes()) {
    if (node->kind() == c10::prim::Constant && node->output()->type()->cast<c10::TensorType>()) {
      weights.push_back(node->t(c10::attr::value).storage().getWeakStorageImpl());
    }
  }
  ASSERT_EQ(weights.size(), 4);
  quantize(frozen, batches, quiet());
  for (const auto& weight : weights) EXPECT_TRUE(weight.expired());
  EXPECT_LT(relative_error(run(frozen, batches[0]), net.forward(batches[0])), 0.2);
}

TEST_F(TorchScript, TheCallersModesNeitherChangeTheCodesNorStay) {
  Module plain = script.clone();
  quantize(plain, batches, quiet());
  {
    const c10::InferenceMode inference;
    c10::impl::LocalDispatchKeySet keys = c10::impl::tls_local_dispatch_key_set();
    keys.excluded_ = keys.excluded_.remove(c10::DispatchKey::AutocastCPU);
    const c10::impl::ForceDispatchKeyGuard autocast(keys);
    quantize(script, batches, quiet());
  }
  EXPECT_TRUE(run(script, batches[0]).equal(run(plain, batches[0])));
  for (const at::Tensor& buffer : script.buffers()) EXPECT_FALSE(buffer.is_inference());
}

TEST_F(TorchScript, CalibratesThroughAnyMethod) {
  const Report report = quantize(
      script, batches,
      [](Module& module, const at::Tensor& x) { module.run_method("first", x, 2.0); }, quiet());
  EXPECT_TRUE(row_of(report, "fc0").quantized());
  EXPECT_EQ(row_of(report, "fc1").dense_reason, "no calibration batch reached it");
  EXPECT_LT(relative_error(run(script, batches[0]), net.forward(batches[0])), 0.1);
}

TEST_F(TorchScript, AFailedCallLeavesTheModuleAsItWas) {
  const Module before = script;
  const auto attempt = [&](const c10::IValue& batch) {
    quantize(script, std::vector<c10::IValue>{batches[0], batch}, quiet());
  };
  EXPECT_ERROR(attempt(batches[1] / 0), "quip: layer 'fc0': the input must be finite");
  EXPECT_ERROR(
      attempt(at::ones({2, 5})),
      "layer 'fc0': the last dimension of the input must be 32, got shape [2, 5] in batch 1");
  EXPECT_ERROR(attempt("text"), "batch 1 must fit the model's forward");
  EXPECT_ERROR(attempt(batches[1].to(at::kDouble)), "the model failed on batch 1");
  EXPECT_EQ(script._ivalue(), before._ivalue());
  EXPECT_TRUE(run(script, batches[0]).equal(net.forward(batches[0])));
}

}  // namespace
}  // namespace quip::testing
