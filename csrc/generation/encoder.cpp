#include "generation/encoder.h"

#include <ATen/ATen.h>
#include <ATen/Parallel.h>

#include <algorithm>

#include "base/modes.h"
#include "rounding/threads.h"

namespace quip::generation {
namespace {

/// The count of ones that a row starts with, or 0 if anything but zeros follows them.
int64_t unpadded_length(std::span<const int64_t> mask) {
  const auto end = std::ranges::find_if(mask, [](int64_t value) { return value != 1; });
  return std::count(end, mask.end(), 0) == mask.end() - end ? end - mask.begin() : 0;
}

/// Padding gets its outputs too, as in the model, but no token attends to it.
std::vector<at::Tensor> encode_text(const BoundStep& bound, const EncoderInputs& inputs,
                                    int64_t text, int64_t length) {
  const Step& step = *bound.step;
  const auto row = [&](const at::Tensor& all) {
    return all.defined() && all.size(0) > 1 ? all.narrow(0, text, 1) : all;
  };
  Pass pass(bound, row(inputs.tokens));
  pass[kMaskSlot] = row(inputs.mask);
  pass[kTokenTypesSlot] = row(inputs.token_types);
  for (size_t segment = 0; segment < step.segments.size(); ++segment) {
    pass.run(segment);
    if (const auto& attention = step.segments[segment].attention) {
      TORCH_CHECK_VALUE(attention->adds_keys,
                        "quip: an encoder's attention must have keys of its own, got none");
      const Pass::Operands all = pass.operands(*attention);
      kernels::cpu::KvCache cache(bound.kernel, step.caches[attention->cache]);
      cache.append(all.keys, all.values, length);
      cache.attend({all.queries, inputs.tokens.size(1), all.sinks, /*is_causal=*/false},
                   attention->scoring, all.output, aten_threads());
    }
  }
  std::vector<at::Tensor> results;
  for (const int64_t slot : step.results) results.push_back(pass[slot]);
  return results;
}

}  // namespace

std::vector<at::Tensor> encode(const BoundStep& bound, const EncoderInputs& inputs) {
  const auto plain = [&](const at::Tensor& given) {
    if (!given.defined()) return given;
    TORCH_CHECK_VALUE(given.is_cpu() && given.scalar_type() == at::kLong && given.dim() == 2 &&
                          given.numel() > 0 && given.sizes() == inputs.tokens.sizes(),
                      "quip: an encoder's inputs must be int64 matrices of one shape on the CPU, "
                      "got ",
                      given.toString(), given.sizes());
    return given.contiguous();
  };
  EncoderInputs own{plain(inputs.tokens), plain(inputs.mask), plain(inputs.token_types)};
  if (!own.mask.defined()) own.mask = at::ones_like(own.tokens);
  const int64_t texts = own.tokens.size(0);
  const auto width = static_cast<size_t>(own.tokens.size(1));
  std::vector<int64_t> lengths;
  for (int64_t text = 0; text < texts; ++text) {
    lengths.push_back(unpadded_length({own.mask.data_ptr<int64_t>() + text * width, width}));
  }
  if (std::ranges::min(lengths) == 0) return {};

  const NoAutocast no_autocast;
  const at::NoGradGuard no_gradients;
  std::vector<std::vector<at::Tensor>> by_text(texts);
  const auto encode_texts = [&](int64_t first, int64_t last) {
    for (int64_t text = first; text < last; ++text) {
      by_text[text] = encode_text(bound, own, text, lengths[text]);
    }
  };
  // A thread that takes whole texts never waits for another, and keeps their activations in its
  // cache. All threads share each of those that are left over.
  const int64_t even = texts - texts % at::get_num_threads();
  at::parallel_for(0, even, 1, encode_texts);
  encode_texts(even, texts);

  if (texts == 1) return by_text[0];
  std::vector<at::Tensor> results;
  for (size_t index = 0; index < bound.step->results.size(); ++index) {
    std::vector<at::Tensor> rows;
    for (const auto& text : by_text) rows.push_back(text[index]);
    results.push_back(at::cat(rows));
  }
  return results;
}

}  // namespace quip::generation
