// Continues a text greedily from a compiled step, without Python. export_step.py writes the step.
#include <ATen/ATen.h>
#include <pytorch/tokenizers/hf_tokenizer.h>
#include <quip/compiled_step.h>

#include <algorithm>
#include <exception>
#include <iostream>
#include <stdexcept>
#include <string>
#include <vector>

int main(int argc, char** argv) try {
  if (argc != 4) {
    std::cerr << "usage: complete FOLDER MOST_TOKENS TEXT\n";
    return 2;
  }
  quip::CompiledStep text(argv[1]);
  tokenizers::HFTokenizer tokenizer;
  if (tokenizer.load(argv[1]) != tokenizers::Error::Ok) {
    throw std::runtime_error("the folder must hold a tokenizer.json for byte-pair encoding");
  }
  // It adds no token to start the text. If the model needs one, write it first in TEXT.
  const auto prompt = tokenizer.encode(argv[3], /*bos=*/0, /*eos=*/0);
  if (!prompt.ok()) throw std::runtime_error("the tokenizer cannot encode the text");

  std::vector<int64_t> unread(prompt->begin(), prompt->end());
  for (int left = std::stoi(argv[2]); left > 0; --left) {
    const auto token = text.append(unread).argmax().item<int64_t>();
    if (std::count(text.end_tokens().begin(), text.end_tokens().end(), token) > 0) break;
    const auto piece = tokenizer.decode(unread.back(), token);
    if (!piece.ok()) throw std::runtime_error("the tokenizer lacks token " + std::to_string(token));
    std::cout << *piece << std::flush;
    unread = {token};
  }
  std::cout << '\n';
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
