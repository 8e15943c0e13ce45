#include <unistd.h>

#include <filesystem>
#include <fstream>

#include "format/safetensors.h"
#include "tests/model/net.h"

namespace quip::testing {
namespace {

struct Checkpoint : Seeded {
  ~Checkpoint() override { std::filesystem::remove(path); }
  std::string path = ::testing::TempDir() + "quip-" + std::to_string(getpid()) + ".safetensors";
};

TEST_F(Checkpoint, FillsAFreshModelWithQuantizedAndDenseLayers) {
  Net net(3);
  net.quantize(some_batches(), quiet().skip({"fc1"}));
  quip::save(net, path);
  Net fresh(3);
  quip::load(fresh, path);
  EXPECT_TRUE(fresh.layers[0]->is_quantized());
  EXPECT_FALSE(fresh.layers[1]->is_quantized());
  const at::Tensor input = activations(5, kWidth);
  EXPECT_TRUE(fresh.forward(input).equal(net.forward(input)));
}

TEST_F(Checkpoint, LeavesAModelThatItDoesNotFitAsItWas) {
  Net net(2);
  net.quantize(some_batches(), quiet().skip({"fc0"}));
  quip::save(net, path);
  Net deeper(3);
  Net shallower(1);
  Net wider(2, 48);
  const at::Tensor before = deeper.layers[0]->weight.clone();
  EXPECT_ERROR(quip::load(deeper, path), path + "': it has no tensor 'fc2.bias'");
  EXPECT_ERROR(quip::load(shallower, path), "the model has no tensor 'fc1.centre'");
  EXPECT_ERROR(quip::load(wider, path),
               "layer 'fc1' has shape [32, 32], and the model's has [48, 48]");
  quip::save(Net(2), path);
  EXPECT_ERROR(quip::load(wider, path),
               "tensor 'fc0.bias' has shape [32], and the model's has [48]");
  EXPECT_TRUE(deeper.is_dense());
  EXPECT_TRUE(deeper.layers[0]->weight.equal(before));
}

TEST_F(Checkpoint, AnAbsentOptionalEntryCountsAsEmpty) {
  QuIPLinear layer(torch::nn::LinearOptions(kWidth, 8).bias(false));
  layer->quantize(activations(50, kWidth), Options().rotate(false).centre(false));
  format::Tensors tensors;
  for (const auto& item : layer->named_buffers()) {
    if (item->numel() != 0) tensors[item.key()] = *item;
  }
  format::write_tensors(path, tensors);
  QuIPLinear fresh(layer->options);
  quip::load(*fresh, path);
  EXPECT_TRUE(same_state(fresh->state(), layer->state()));
  tensors.erase("row_scale");
  format::write_tensors(path, tensors);
  EXPECT_ERROR(quip::load(*fresh, path), "a layer's state must have row_scale, got none");
}

TEST_F(Checkpoint, RefusesEveryCutAndEveryAlteredByteOrLoadsTheSameValues) {
  QuIPLinear layer(4, 3);
  layer->quantize(activations(20, 4));
  quip::save(*layer, path);
  std::ifstream file(path, std::ios::binary);
  const std::string whole(std::istreambuf_iterator<char>(file), {});
  const auto load_from = [&](const std::string& bytes) {
    std::ofstream(path, std::ios::binary) << bytes;
    QuIPLinear fresh(4, 3);
    quip::load(*fresh, path);
    EXPECT_TRUE(same_state(fresh->state(), layer->state()));
  };
  const auto is_refused_or_harmless =
      ::testing::AnyOf(HasSubstr("got '" + path + "': "), "(nothing was thrown)");
  for (size_t place = 0; place < whole.size(); place += 3) {
    EXPECT_ERROR(load_from(whole.substr(0, place)), "must be a whole safetensors file");
    std::string altered = whole;
    altered[place] ^= 1;
    EXPECT_THAT(error_of([&] { load_from(altered); }), is_refused_or_harmless);
  }
}

}  // namespace
}  // namespace quip::testing
