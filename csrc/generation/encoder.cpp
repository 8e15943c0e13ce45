#include "generation/encoder.h"

#include <ATen/ATen.h>
#include <ATen/Parallel.h>

#include <algorithm>

#include "base/modes.h"
#include "generation/lanes.h"
#include "rounding/threads.h"

namespace quip::generation {
namespace {

/// The count of ones that a row starts with, or 0 if anything but zeros follows them.
int64_t unpadded_length(std::span<const int64_t> mask) {
  const auto end = std::ranges::find_if(mask, [](int64_t value) { return value != 1; });
  return std::count(end, mask.end(), 0) == mask.end() - end ? end - mask.begin() : 0;
}

/// One text. Its padding gets outputs too, as in the model, but no token attends to it.
class Encoding {
 public:
  Encoding(const BoundStep& bound, const EncoderInputs& text, int64_t length)
      : bound_(bound), step_(*bound.step), width_(text.tokens.size(1)), length_(length) {
    Pass& pass = whole_.emplace_back(bound, text.tokens);
    pass[kMaskSlot] = text.mask;
    pass[kTokenTypesSlot] = text.token_types;
  }

  std::vector<at::Tensor> results(int64_t lanes) {
    const Blocks& blocks = step_.blocks;
    if (lanes == 1 || blocks.first == blocks.last) {
      run(whole_, 0, step_.segments.size());
    } else {
      run(whole_, 0, blocks.first);
      run_blocks(lanes);
      run(whole_, blocks.last, step_.segments.size());
    }
    std::vector<at::Tensor> results;
    results.reserve(step_.results.size());
    for (const int64_t slot : step_.results) results.push_back(whole_[0][slot]);
    return results;
  }

 private:
  int64_t edge(size_t lane, size_t lanes) const {
    return width_ * static_cast<int64_t>(lane) / static_cast<int64_t>(lanes);
  }

  void run_blocks(size_t count) {
    std::deque<Pass> lanes;
    for (size_t lane = 0; lane < count; ++lane) {
      Pass& pass = lanes.emplace_back(bound_, at::Tensor());
      for (const auto& [slot, axis] : step_.blocks.inputs) {
        const at::Tensor& all = whole_[0][slot];
        pass[slot] =
            axis < 0 ? all : all.slice(axis, edge(lane, count), edge(lane + 1, count)).contiguous();
      }
    }
    run(lanes, step_.blocks.first, step_.blocks.last);
    for (const auto& [slot, axis] : step_.blocks.outputs) {
      std::vector<at::Tensor> parts;
      parts.reserve(count);
      for (Pass& pass : lanes) parts.push_back(pass[slot]);
      whole_[0][slot] = axis < 0 ? parts[0] : at::cat(parts, axis);
    }
  }

  void run(std::deque<Pass>& lanes, size_t first, size_t last) const {
    std::optional<kernels::cpu::KvCache> cache;
    const auto start = [&](size_t lane) { return edge(lane, lanes.size()); };
    run_lanes(
        step_, lanes, first, last,
        [&](const Attention& attention, size_t lane, const Pass::Operands& all) {
          if (lane == 0) cache.emplace(bound_.kernel, step_.caches[attention.cache]);
          cache->append(all.keys, all.values, std::min(start(lane + 1), length_) - start(lane));
        },
        [&](const Attention& attention, size_t lane, const Pass::Operands& all) {
          TORCH_CHECK_VALUE(attention.adds_keys && cache,
                            "quip: an encoder's attention must have keys of its own, got none");
          cache->attend({all.queries, start(lane + 1) - start(lane), length_ - start(lane),
                         all.sinks, /*is_causal=*/false},
                        attention.scoring, all.output, aten_threads());
        });
  }

  const BoundStep& bound_;
  const Step& step_;
  int64_t width_;
  int64_t length_;  // without the padding
  std::deque<Pass> whole_;
};

}  // namespace

std::vector<at::Tensor> encode(const BoundStep& bound, const EncoderInputs& inputs, int64_t lanes) {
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
  lengths.reserve(texts);
  for (int64_t text = 0; text < texts; ++text) {
    lengths.push_back(unpadded_length({own.mask.data_ptr<int64_t>() + text * width, width}));
  }
  if (std::ranges::min(lengths) == 0) return {};

  const NoAutocast no_autocast;
  const at::NoGradGuard no_gradients;
  std::vector<std::vector<at::Tensor>> by_text(texts);
  const auto encode_texts = [&](int64_t first, int64_t last) {
    for (int64_t text = first; text < last; ++text) {
      const auto row = [&](const at::Tensor& all) {
        return all.defined() && texts > 1 ? all.narrow(0, text, 1) : all;
      };
      const int64_t tokens = own.tokens.size(1);
      by_text[text] =
          Encoding(bound, {row(own.tokens), row(own.mask), row(own.token_types)}, lengths[text])
              .results(lanes > 0 ? std::min(lanes, tokens) : lanes_for(bound, tokens));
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
    rows.reserve(texts);
    for (const auto& text : by_text) rows.push_back(text[index]);
    results.push_back(at::cat(rows));
  }
  return results;
}

}  // namespace quip::generation
