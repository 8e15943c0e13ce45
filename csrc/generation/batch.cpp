#include "generation/batch.h"

#include <ATen/ATen.h>
#include <ATen/Parallel.h>
#include <c10/util/accumulate.h>

#include <algorithm>

#include "base/modes.h"
#include "rounding/threads.h"

namespace quip::generation {
namespace {

/// One text's tokens among those of a pass.
struct Piece {
  Text* text;
  int64_t first;
  int64_t count;
  bool is_last;  // of its text, so that its logits are wanted
};

void attend_pieces(const Attention& attention, const Pass::Operands& all,
                   std::span<const Piece> pieces) {
  const int64_t tokens = pieces.back().first + pieces.back().count;
  const auto attend_piece = [&](const Piece& piece) {
    kernels::cpu::KvCache& cache = piece.text->caches[attention.cache];
    const kernels::cpu::AttentionShape& shape = cache.shape();
    const int64_t heads = shape.heads * shape.group;
    std::vector<float> gathered;
    for (int64_t head = 0; head < heads && piece.count < tokens; ++head) {
      const float* start = all.queries + (head * tokens + piece.first) * shape.key_width;
      gathered.insert(gathered.end(), start, start + piece.count * shape.key_width);
    }
    if (attention.adds_keys) {
      cache.append(all.keys + piece.first * shape.heads * shape.key_width,
                   all.values + piece.first * shape.heads * shape.value_width, piece.count);
    }
    cache.attend({gathered.empty() ? all.queries : gathered.data(), piece.count, all.sinks},
                 attention.scoring, all.output + piece.first * heads * shape.value_width,
                 aten_threads());
  };
  for (const Piece& piece : pieces) piece.text->is_halfway = true;
  // With a token for each text and enough texts, the threads take whole texts, and wake only once.
  if (std::ssize(pieces) == tokens && tokens >= 2 * at::get_num_threads()) {
    at::parallel_for(0, tokens, 1, [&](int64_t first, int64_t last) {
      std::ranges::for_each(pieces.subspan(first, last - first), attend_piece);
    });
  } else {
    std::ranges::for_each(pieces, attend_piece);
  }
}

/// Undefined if no piece is a last one.
at::Tensor run_pass(const BoundStep& bound, at::IntArrayRef tokens, std::span<const Piece> pieces) {
  const Step& step = *bound.step;
  const auto as_tensor = [](at::IntArrayRef values) {
    return at::tensor(values, at::dtype(at::kLong));
  };
  std::vector<int64_t> positions;
  std::vector<int64_t> wanted;
  for (const Piece& piece : pieces) {
    for (int64_t i = 0; i < piece.count; ++i) positions.push_back(piece.text->position + i);
    if (piece.is_last) wanted.push_back(piece.first + piece.count - 1);
  }
  TORCH_CHECK_INDEX(std::ranges::max(positions) < step.most_positions,
                    "quip: a text must have at most ", step.most_positions,
                    " tokens in this model's step, got more");
  Pass pass(bound, as_tensor(tokens).unsqueeze(0));
  pass[kPositionsSlot] = as_tensor(positions).unsqueeze(0);
  const int64_t first_state = kFirstInputSlot + std::ssize(step.inputs);
  for (int64_t state = 0; state < std::ssize(step.states); ++state) {
    std::vector<at::Tensor> rows;
    for (const Piece& piece : pieces) rows.push_back(piece.text->states[state]);
    pass[first_state + state] = rows.size() == 1 ? rows[0] : at::cat(rows);
  }

  const size_t last = step.segments.size() - 1;
  for (size_t segment = 0; segment < last; ++segment) {
    pass.run(segment);
    if (const auto& attention = step.segments[segment].attention) {
      attend_pieces(*attention, pass.operands(*attention), pieces);
    }
  }
  // No attention follows, so only the tokens whose logits are wanted go on, or whose states are.
  const bool takes_all = wanted.size() == tokens.size() || !step.states.empty();
  if (takes_all || !wanted.empty()) pass.run(last, takes_all ? at::Tensor() : as_tensor(wanted));

  for (const Piece& piece : pieces) {
    for (int64_t state = 0; state < std::ssize(step.states); ++state) {
      piece.text->states[state] = pass[first_state + state].narrow(0, piece.first, 1);
    }
    piece.text->position += piece.count;
    piece.text->is_halfway = !piece.is_last;
  }
  return wanted.empty() ? at::Tensor() : pass[step.results[0]];
}

void check_texts(const Step& step, std::span<Text* const> texts, int64_t total,
                 at::IntArrayRef counts) {
  TORCH_CHECK_VALUE(total > 0, "quip: tokens must hold at least one token, got none");
  TORCH_CHECK_VALUE(counts.size() == texts.size() && c10::sum_integers(counts) == total &&
                        std::ranges::min(counts) >= 0,
                    "quip: counts must divide ", total, " tokens between ", texts.size(),
                    " texts, got ", counts);
  for (const Text* text : texts) {
    TORCH_CHECK_VALUE(text->step.get() == &step && std::ranges::count(texts, text) == 1,
                      "quip: texts must be distinct ones of this step, got another");
    TORCH_CHECK(!text->is_halfway,
                "quip: earlier tokens of this text failed halfway; start a new text");
  }
}

}  // namespace

at::Tensor append(const BoundStep& bound, std::span<Text* const> texts, at::IntArrayRef tokens,
                  at::IntArrayRef counts) {
  const int64_t total = std::ssize(tokens);
  check_texts(*bound.step, texts, total, counts);
  const NoAutocast no_autocast;
  const at::NoGradGuard no_gradients;
  const bool goes_singly = !bound.step->states.empty() && std::ranges::max(counts) > 1;
  const int64_t parts = goes_singly ? total : kernels::ceil_div(total, kMostTokens);
  std::vector<at::Tensor> logits;
  for (int64_t part = 0; part < parts; ++part) {
    const int64_t first = total * part / parts;
    const int64_t last = total * (part + 1) / parts;
    std::vector<Piece> pieces;
    int64_t end = 0;
    for (size_t text = 0; text < texts.size(); ++text) {
      const int64_t start = std::max(end, first);
      end += counts[text];
      const int64_t count = std::min(end, last) - start;
      if (count > 0) pieces.push_back({texts[text], start - first, count, end <= last});
    }
    at::Tensor own = run_pass(bound, tokens.slice(first, last - first), pieces);
    if (own.defined()) logits.push_back(std::move(own));
  }
  return logits.size() == 1 ? logits[0] : at::cat(logits);
}

}  // namespace quip::generation
