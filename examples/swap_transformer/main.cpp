// A C++ transformer that swaps three of torch's modules for quip's.
//
//   swap_transformer OUT   quantizes it, saves it to OUT, and loads that into a new model
#include <quip/quip.h>
#include <torch/types.h>

#include <filesystem>
#include <iostream>

constexpr int64_t kVocabulary = 2000;
constexpr int64_t kWidth = 256;

struct Tagger : torch::nn::Module {
  // These were torch::nn::Embedding, TransformerEncoder and Linear, with the same arguments.
  quip::QuIPEmbedding embedding =
      register_module("embedding", quip::QuIPEmbedding(kVocabulary, kWidth));
  quip::QuIPTransformerEncoder encoder = register_module(
      "encoder",
      quip::QuIPTransformerEncoder(torch::nn::TransformerEncoderOptions(
          torch::nn::TransformerEncoderLayerOptions(kWidth, 4).dim_feedforward(512), 2)));
  quip::QuIPLinear tags = register_module("tags", quip::QuIPLinear(kWidth, 32));

  /// From tokens (length, batch) to scores (length, batch, tags).
  torch::Tensor forward(const torch::Tensor& tokens) { return tags(encoder(embedding(tokens))); }
};

int main(int argc, char** argv) try {
  if (argc != 2) throw std::invalid_argument("usage: swap_transformer OUT");
  Tagger model;
  model.eval();
  const torch::Tensor tokens = torch::randint(kVocabulary, {32, 4}, torch::kLong);
  const torch::Tensor dense = model.forward(tokens);

  const auto batches = torch::randint(kVocabulary, {32, 64}, torch::kLong).chunk(4, 1);
  const auto forward = [&](const torch::Tensor& batch) { return model.forward(batch); };
  std::cout << quip::quantize(model, batches, forward, quip::Options().bits(4).layers("all"));
  quip::save(model, argv[1]);

  Tagger loaded;
  quip::load(loaded, argv[1]);
  loaded.eval();
  const torch::Tensor error = (loaded.forward(tokens) - dense).norm() / dense.norm();
  std::cout << "file: " << std::filesystem::file_size(argv[1]) << " bytes\n"
            << "relative error: " << error.item<float>() << '\n';
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
