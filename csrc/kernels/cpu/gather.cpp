// A stack's call. Slots are sorted by expert, so that each expert's codes are read once.
#include <algorithm>
#include <atomic>
#include <cstring>
#include <vector>

#include "kernels/cpu/call.h"
#include "kernels/cpu/one_token.h"
#include "kernels/cpu/work.h"

namespace quip::kernels::cpu {
namespace {

// An expert that some slots name, and where they are in the sorted list.
struct Group {
  int expert;
  int64_t first;
  int64_t count;
};

struct GatherScratch {
  std::vector<int64_t> ends, slots;
  std::vector<Group> groups;
  std::vector<Layer> layers;
  std::vector<Tokens> tokens;
  Scratch inputs;
};

class Gather {
 public:
  Gather(const Stages& stages, const Stack& stack, std::span<const ExpertCodes> codes,
         const Tokens& tokens, const Slots& slots, const Threads& threads)
      : stages_(stages),
        stack_(stack),
        codes_(codes),
        tokens_(tokens),
        slots_(slots),
        threads_(threads) {}

  void run() {
    sort_slots();
    if (own_->groups.empty()) return;
    const bool are_single = std::ssize(own_->groups) == std::ssize(own_->slots);
    are_single && !stack_.first.mixes_outputs() ? run_single_slots() : run_groups();
  }

 private:
  int64_t features() const { return stack_.first.output.features; }
  Layer layer_of(const Group& group) const {
    return stack_.expert(group.expert, codes_[group.expert]);
  }

  // Also clears the outputs of the slots that name no expert.
  void sort_slots() {
    const auto is_used = [&](int64_t expert) { return expert >= 0 && expert < stack_.count; };
    std::vector<int64_t>& ends = own_->ends;
    ends.assign(stack_.count, 0);
    for (const int64_t expert : std::span(slots_.experts, tokens_.count)) {
      if (is_used(expert)) ++ends[expert];
    }
    own_->groups.clear();
    int64_t total = 0;
    for (int expert = 0; expert < stack_.count; ++expert) {
      if (ends[expert] > 0) own_->groups.push_back({expert, total, ends[expert]});
      total += std::exchange(ends[expert], total);
    }
    own_->slots.resize(total);
    for (int64_t slot = 0; slot < tokens_.count; ++slot) {
      if (const int64_t expert = slots_.experts[slot]; is_used(expert)) {
        own_->slots[ends[expert]++] = slot;
      } else {
        std::memset(tokens_.output_at(slot * features()), 0, features() * tokens_.element_bytes());
      }
    }
  }

  void run_single_slots() {
    own_->layers.clear();
    own_->tokens.clear();
    for (const Group& group : own_->groups) {
      const int64_t slot = own_->slots[group.first];
      own_->layers.push_back(layer_of(group));
      own_->tokens.push_back(
          {.count = 1,
           .scalar = tokens_.scalar,
           .input = tokens_.input_at(slot / slots_.per_input * stack_.first.input.features),
           .output = tokens_.output_at(slot * features())});
    }
    linear_of_one_token(stages_, own_->layers, own_->tokens[0], threads_, own_->tokens);
  }

  // Runs the input stage once for each row, if that serves all of the row's slots.
  Selection prepare_shared_inputs() {
    const Layer layer = layer_of(own_->groups[0]);
    // The stage bounds the product's partial sums, and that takes the largest level.
    const auto has_its_top = [&](const Group& group) {
      return layer_of(group).coding.top == layer.coding.top;
    };
    const int64_t rows = tokens_.count / slots_.per_input;
    if (std::ssize(own_->slots) <= rows || !stack_.shares_input_transform() ||
        !std::ranges::all_of(own_->groups, has_its_top)) {
      return {.slots_per_input = slots_.per_input};
    }
    Scratch& scratch = own_->inputs;
    const int64_t width = layer.input.width;
    int8_t* activations = scratch.activations.reserve(rows * activation_stride(width));
    TokenScale* scales = scratch.scales.reserve(rows);
    const Work work(threads_, rows, width, kMinTaskFeatures, /*most=*/rows);
    const Workspaces workspaces(scratch.workspaces, work.tasks(), width,
                                expand_factors(stages_, layer.input, false, scratch.input_factors));
    work.share([&](int64_t task, int64_t first, int64_t last) {
      for (int64_t row = first; row < last; ++row) {
        scales[row] = stages_.prepare_input(layer, tokens_, row, workspaces[task],
                                            activations + row * activation_stride(width));
      }
    });
    return {{}, slots_.per_input, activations, scales};
  }

  void run_groups() {
    const Selection shared = prepare_shared_inputs();
    const auto run_group = [&](const Group& group, const Threads& threads) {
      const Borrowed<Scratch> scratch;
      Selection selection = shared;
      selection.slots = std::span(own_->slots).subspan(group.first, group.count);
      run_layer(stages_, layer_of(group), tokens_, features(), threads, *scratch, selection);
    };
    // Threads that take whole experts meet only once. An expert with more than half of one thread's
    // share would keep the others waiting, so all take part in those.
    std::vector<Group>& groups = own_->groups;
    std::ranges::sort(groups, std::greater(), &Group::count);
    const int64_t most = std::ssize(own_->slots) / (2 * threads_.count);
    int64_t done = 0;
    while (done < std::ssize(groups) && groups[done].count > most)
      run_group(groups[done++], threads_);

    std::atomic<int64_t> next = done;
    const Work work(threads_, std::ssize(groups) - done, /*cost=*/1, /*task_cost=*/1, /*most=*/1);
    work.run([&](int64_t /*task*/) {
      for (int64_t index = next++; index < std::ssize(groups); index = next++) {
        run_group(groups[index], Threads{});
      }
    });
  }

  const Stages& stages_;
  const Stack& stack_;
  std::span<const ExpertCodes> codes_;
  const Tokens& tokens_;
  const Slots& slots_;
  const Threads& threads_;
  Borrowed<GatherScratch> own_;
};

}  // namespace

void Kernel::gather(const Stack& stack, std::span<const ExpertCodes> codes, const Tokens& tokens,
                    const Slots& slots, const Threads& threads) const {
  Gather(stages, stack, codes, tokens, slots, threads).run();
}

}  // namespace quip::kernels::cpu
