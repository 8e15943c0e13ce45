// Files that releases wrote from C++. They are never changed: a new format version adds its own.
#include "tests/format/saved_net.h"

#include <torch/serialize.h>

#include "tests/ops/banded.h"

namespace quip::testing {
namespace {

using Format = Seeded;

void expect_recorded_output(SavedNet& net) {
  EXPECT_EQ(net.three_bits->state().bits(), 3);
  // Kernels differ in the last bit of a float, which can move an activation by one int8 step.
  EXPECT_LT(worst(net.forward(net.example), net.recorded),
            0.01 * net.recorded.abs().max().item<double>());
}

TEST_F(Format, TheFilesOfEveryVersionAndCodebookGiveTheirRecordedOutput) {
  // Version 4 only added stacks, whose file tests/python/test_format.py opens.
  static_assert(kFormatVersion == 4);
  // Version 2 only added bands.
  for (const int64_t version : {1, 3}) {
    const std::string stem = saved_file(c10::str("v", version));
    SavedNet from_checkpoint;
    quip::load(from_checkpoint, stem + "-checkpoint.safetensors");
    expect_recorded_output(from_checkpoint);
    auto from_archive = std::make_shared<SavedNet>();
    torch::load(from_archive, stem + "-archive.pt");
    expect_recorded_output(*from_archive);
    SavedNet on_trellis;
    quip::load(on_trellis, stem + "-trellis.safetensors");
    expect_recorded_output(on_trellis);
    for (const QuIPLinear& layer :
         {on_trellis.two_bits, on_trellis.three_bits, on_trellis.four_bits}) {
      EXPECT_STREQ(layer->state().codebook(), "trellis");
    }
  }
}

TEST_F(Format, TheBandsOfEveryVersionGiveTheirRecordedOutput) {
  for (const int64_t version : {2, 3}) {
    SavedHead net;
    quip::load(net, saved_file(c10::str("v", version, "-bands.safetensors")));
    EXPECT_EQ(net.head->state().header[0], version);
    EXPECT_EQ(net.head->state().bands(), SavedHead::bands());
    EXPECT_LT(worst(net.head(net.example), net.recorded),
              0.01 * net.recorded.abs().max().item<double>());
  }
}

std::shared_ptr<SavedNet> recorded_net(const Options& two, const Options& three,
                                       const Options& four) {
  const at::NoGradGuard no_grad;
  auto net = std::make_shared<SavedNet>();
  net->two_bits->quantize(activations(200, 37), two);
  net->three_bits->quantize(activations(200, 24), Options(three).bits(3));
  net->four_bits->quantize(activations(200, 20), Options(four).bits(4));
  net->recorded.copy_(net->forward(net->example.copy_(activations(3, 37))));
  return net;
}

// Run it once for a new version or codebook, with --gtest_also_run_disabled_tests.
TEST_F(Format, DISABLED_WritesTheFilesThatThisVersionLacks) {
  const std::string stem = saved_file(c10::str("v", kFormatVersion));
  if (!std::filesystem::exists(stem + "-archive.pt")) {
    const auto net = recorded_net(Options().codebook("grid"), Options().recipe("paper"),
                                  Options().processing("baseline"));
    quip::save(*net, stem + "-checkpoint.safetensors");
    torch::save(net, stem + "-archive.pt");
  }
  if (!std::filesystem::exists(stem + "-trellis.safetensors")) {
    const Options trellis = Options().codebook("trellis");
    quip::save(*recorded_net(trellis, trellis, trellis), stem + "-trellis.safetensors");
  }
  if (const std::string path = stem + "-bands.safetensors"; !std::filesystem::exists(path)) {
    const at::NoGradGuard no_grad;
    SavedHead net;
    const at::Tensor weight = at::randn({200, 37}) + at::randn({37});
    weight[0].zero_();
    net.head->set_state(banded_state(weight, SavedHead::bands()));
    net.recorded.copy_(net.head(net.example.copy_(activations(3, 37))));
    quip::save(net, path);
  }
}

}  // namespace
}  // namespace quip::testing
