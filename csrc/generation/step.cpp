#include "generation/step.h"

#include <ATen/ATen.h>

#include <algorithm>

#include "format/json_text.h"
#include "format/named_state.h"

namespace quip::generation {
namespace {

using Json = nlohmann::json;

Json read_plan(const format::Tensors& tensors) {
  const auto found = tensors.find("plan");
  TORCH_CHECK_VALUE(found != tensors.end(),
                    "quip: a step must have the tensor 'plan', got none; export it again");
  const at::Tensor bytes = found->second.contiguous();
  return format::parse_untrusted({static_cast<const char*>(bytes.data_ptr()), bytes.nbytes()});
}

/// Before a package is opened, since its code might not run here.
void check_machine(const Json& plan) {
  const auto built_with = plan.at("versions").get<std::string>();
  TORCH_CHECK_VALUE(built_with == versions(), "quip: a step must be compiled for ", versions(),
                    ", got one for ", built_with, "; export it again");
  const std::vector<std::string> present = cpu_features();
  for (const auto& feature : plan.at("features").get<std::vector<std::string>>()) {
    TORCH_CHECK_VALUE(std::ranges::count(present, feature) > 0,
                      "quip: a step must need only this CPU's features, got one that needs ",
                      feature, "; export it again");
  }
}

int64_t within(const Json& value, const char* name, int64_t least, int64_t most) {
  const auto number = value.get<int64_t>();
  TORCH_CHECK_VALUE(number >= least && number <= most, "quip: a step's ", name, " must be from ",
                    least, " to ", most, ", got ", number);
  return number;
}

std::vector<int64_t> integers(const Json& owner, const char* name, int64_t least, int64_t most) {
  std::vector<int64_t> values;
  for (const Json& value : owner.at(name)) values.push_back(within(value, name, least, most));
  return values;
}

kernels::cpu::AttentionShape read_cache(const Json& cache) {
  constexpr int64_t kLargestSize = 1 << 12;
  const auto size = [&](const char* name) { return within(cache.at(name), name, 1, kLargestSize); };
  return {size("heads"), size("group"), size("key_width"), size("value_width"),
          within(cache.at("window"), "window", 1, INT64_MAX)};
}

Blocks read_blocks(const Json& blocks, int64_t segments, int64_t last_slot) {
  const auto edges = [&](const char* name) {
    std::vector<Blocks::Edge> all;
    for (const Json& edge : blocks.at(name)) {
      all.emplace_back(within(edge.at(0), name, 0, last_slot),
                       within(edge.at(1), name, -1, INT8_MAX));
    }
    return all;
  };
  const int64_t first = within(blocks.at("first"), "first", 0, segments);
  const int64_t last = within(blocks.at("last"), "last", first, segments);
  return {static_cast<size_t>(first), static_cast<size_t>(last), edges("inputs"), edges("outputs")};
}

std::vector<at::Tensor> numbered(const format::Tensors& tensors, const char* name) {
  std::vector<at::Tensor> found;
  while (tensors.contains(c10::str(name, '.', found.size()))) {
    found.push_back(tensors.at(c10::str(name, '.', found.size())));
  }
  return found;
}

std::vector<std::vector<LayerState>> read_calls(const format::Tensors& tensors, size_t segment) {
  const auto layer_at = [&](size_t call, size_t sibling) {
    return format::entries_at(tensors,
                              c10::str("segments.", segment, ".calls.", call, '.', sibling));
  };
  std::vector<std::vector<LayerState>> calls;
  for (size_t call = 0; format::holds_state(layer_at(call, 0)); ++call) {
    std::vector<LayerState>& layers = calls.emplace_back();
    while (format::holds_state(layer_at(call, layers.size()))) {
      layers.push_back(format::read_state(layer_at(call, layers.size())));
    }
  }
  return calls;
}

}  // namespace

Step::Step(const std::string& folder, const format::Tensors& tensors) try
    : inputs(numbered(tensors, "inputs")), states(numbered(tensors, "states")) {
  const Json plan = read_plan(tensors);
  check_machine(plan);
  constexpr int64_t kMostSlots = 1 << 20;
  const int64_t least_slots = kFirstInputSlot + std::ssize(inputs) + std::ssize(states);
  const int64_t last_slot = within(plan.at("slots"), "slots", least_slots, kMostSlots) - 1;
  slot_count = last_slot + 1;
  results = integers(plan, "results", 0, last_slot);
  token_axes = integers(plan, "token_axes", -1, INT8_MAX);
  end_tokens = integers(plan, "end_tokens", INT64_MIN, INT64_MAX);
  most_positions = within(plan.at("most_positions"), "most_positions", 1, INT64_MAX);
  std::ranges::transform(plan.at("caches"), std::back_inserter(caches), read_cache);

  std::map<std::string, Package> packages;
  for (const Json& own : plan.at("segments")) {
    const auto file = own.at("package").get<std::string>();
    if (!packages.contains(file)) packages[file] = load_package(c10::str(folder, "/", file));
    segments.push_back({packages[file], integers(own, "inputs", 0, last_slot),
                        integers(own, "outputs", 0, last_slot),
                        read_calls(tensors, segments.size())});
    if (const Json& attention = own.at("attention"); !attention.is_null()) {
      const int64_t cache = within(attention.at("cache"), "cache", 0, std::ssize(caches) - 1);
      segments.back().attention = {
          static_cast<size_t>(cache),
          attention.at("adds_keys").get<bool>(),
          attention.at("has_sinks").get<bool>(),
          {attention.at("gain").get<float>(), attention.at("cap").get<float>()}};
    }
  }
  if (plan.contains("blocks"))
    blocks = read_blocks(plan["blocks"], std::ssize(segments), last_slot);
  TORCH_CHECK_VALUE(!segments.empty() && !results.empty(),
                    "quip: a step must have segments and results, got none");
} catch (const Json::exception& error) {
  TORCH_CHECK_VALUE(false,
                    "quip: a step's plan must be as export_step writes it, got: ", error.what());
}

}  // namespace quip::generation
