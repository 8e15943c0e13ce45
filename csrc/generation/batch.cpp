#include "generation/batch.h"

#include <ATen/ATen.h>
#include <ATen/Parallel.h>
#include <c10/util/accumulate.h>

#include <algorithm>

#include "base/modes.h"
#include "generation/lanes.h"
#include "rounding/threads.h"

namespace quip::generation {
namespace {

/// One text's tokens among those of a pass.
struct Piece {
  Text* text;
  int64_t first;
  int64_t count;
  int64_t position;  // of its first token
  int64_t later;     // its text's tokens in later lanes
  bool is_last;      // of its text, so that its logits are wanted
};

/// What one pass takes.
struct Part {
  at::IntArrayRef tokens;
  std::vector<Piece> pieces;
};

at::Tensor as_tensor(at::IntArrayRef values) { return at::tensor(values, at::dtype(at::kLong)); }

int64_t state_slot(const Step& step, size_t state) {
  return kFirstInputSlot + static_cast<int64_t>(step.inputs.size() + state);
}

void add_keys(const Attention& attention, const Pass::Operands& all, const Piece& piece) {
  kernels::cpu::KvCache& cache = piece.text->caches[attention.cache];
  const int64_t rows = piece.first * cache.shape().heads;
  piece.text->is_halfway = true;
  if (piece.position == piece.text->position) cache.forget();
  cache.append(all.keys + rows * cache.shape().key_width,
               all.values + rows * cache.shape().value_width, piece.count);
}

void attend(const Attention& attention, const Pass::Operands& all, const Part& part, bool adds) {
  const int64_t tokens = std::ssize(part.tokens);
  const auto attend_piece = [&](const Piece& piece) {
    if (adds) add_keys(attention, all, piece);
    const kernels::cpu::KvCache& cache = piece.text->caches[attention.cache];
    const kernels::cpu::AttentionShape& shape = cache.shape();
    const int64_t heads = shape.heads * shape.group;
    std::vector<float> gathered;
    for (int64_t head = 0; head < heads && piece.count < tokens; ++head) {
      const float* start = all.queries + (head * tokens + piece.first) * shape.key_width;
      gathered.insert(gathered.end(), start, start + piece.count * shape.key_width);
    }
    const float* queries = gathered.empty() ? all.queries : gathered.data();
    cache.attend({queries, piece.count, piece.count + piece.later, all.sinks}, attention.scoring,
                 all.output + piece.first * heads * shape.value_width, aten_threads());
  };
  // With a token for each text and enough texts, the threads take whole texts, and wake only once.
  if (std::ssize(part.pieces) == tokens && tokens >= 2 * at::get_num_threads()) {
    at::parallel_for(0, tokens, 1, [&](int64_t first, int64_t last) {
      std::for_each(&part.pieces[first], &part.pieces[first] + (last - first), attend_piece);
    });
  } else {
    std::ranges::for_each(part.pieces, attend_piece);
  }
}

void begin(const Step& step, const Part& part, Pass& pass) {
  std::vector<int64_t> positions;
  for (const Piece& piece : part.pieces) {
    for (int64_t i = 0; i < piece.count; ++i) positions.push_back(piece.position + i);
  }
  TORCH_CHECK_INDEX(std::ranges::max(positions) < step.most_positions,
                    "quip: a text must have at most ", step.most_positions,
                    " tokens in this model's step, got more");
  pass[kPositionsSlot] = as_tensor(positions).unsqueeze(0);
  for (size_t state = 0; state < step.states.size(); ++state) {
    std::vector<at::Tensor> rows;
    rows.reserve(part.pieces.size());
    for (const Piece& piece : part.pieces) rows.push_back(piece.text->states[state]);
    pass[state_slot(step, state)] = rows.size() == 1 ? rows[0] : at::cat(rows);
  }
}

/// Runs the last segment. Undefined if no piece is a last one.
at::Tensor finish(const Step& step, const Part& part, Pass& pass) {
  std::vector<int64_t> wanted;
  for (const Piece& piece : part.pieces) {
    if (piece.is_last) wanted.push_back(piece.first + piece.count - 1);
  }
  // No attention follows, so only the tokens whose logits are wanted go on, or whose states are.
  const bool takes_all = wanted.size() == part.tokens.size() || !step.states.empty();
  if (takes_all || !wanted.empty()) {
    pass.run(step.segments.size() - 1, takes_all ? at::Tensor() : as_tensor(wanted));
  }
  for (const Piece& piece : part.pieces) {
    for (size_t state = 0; state < step.states.size(); ++state) {
      piece.text->states[state] = pass[state_slot(step, state)].narrow(0, piece.first, 1);
    }
    piece.text->position += piece.count;
    piece.text->is_halfway = !piece.is_last;
  }
  return wanted.empty() ? at::Tensor() : pass[step.results[0]];
}

/// Each part has a lane. Adds to the `logits`.
void run_parts(const BoundStep& bound, std::span<const Part> parts,
               std::vector<at::Tensor>& logits) {
  const Step& step = *bound.step;
  std::deque<Pass> lanes;
  for (const Part& part : parts) {
    begin(step, part, lanes.emplace_back(bound, as_tensor(part.tokens).unsqueeze(0)));
  }
  // In one lane, the thread that will read a text's cache also writes it.
  const bool is_alone = parts.size() == 1;
  run_lanes(
      step, lanes, 0, step.segments.size() - 1,
      [&](const Attention& attention, size_t lane, const Pass::Operands& all) {
        if (is_alone) return;
        for (const Piece& piece : parts[lane].pieces) add_keys(attention, all, piece);
      },
      [&](const Attention& attention, size_t lane, const Pass::Operands& all) {
        attend(attention, all, parts[lane], is_alone && attention.adds_keys);
      });
  for (size_t lane = 0; lane < parts.size(); ++lane) {
    at::Tensor own = finish(step, parts[lane], lanes[lane]);
    if (own.defined()) logits.push_back(std::move(own));
  }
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
  const bool has_states = !bound.step->states.empty();
  const int64_t lanes = has_states ? 1 : lanes_for(bound, total);
  const int64_t rounds = has_states && std::ranges::max(counts) > 1
                             ? total
                             : kernels::ceil_div(total, lanes * kMostTokens);
  const auto edge = [&](int64_t part) { return total * part / (rounds * lanes); };
  std::vector<at::Tensor> logits;
  for (int64_t round = 0; round < rounds; ++round) {
    const int64_t round_first = edge(round * lanes);
    const int64_t round_last = edge((round + 1) * lanes);
    std::vector<Part> parts;
    for (int64_t part = round * lanes; part < (round + 1) * lanes; ++part) {
      const int64_t first = edge(part);
      const int64_t last = edge(part + 1);
      parts.push_back({tokens.slice(first, last - first), {}});
      int64_t end = 0;
      for (size_t text = 0; text < texts.size(); ++text) {
        const int64_t start = std::max(end, first);
        const int64_t position = texts[text]->position + start - std::max(end, round_first);
        end += counts[text];
        const int64_t stop = std::min(end, last);
        if (stop <= start) continue;
        parts.back().pieces.push_back({texts[text], start - first, stop - start, position,
                                       std::min(end, round_last) - stop, end <= last});
      }
    }
    run_parts(bound, parts, logits);
  }
  return logits.size() == 1 ? logits[0] : at::cat(logits);
}

}  // namespace quip::generation
