#include "generation/step.h"

#include <ATen/ATen.h>

#include "format/named_state.h"

namespace quip::generation {
namespace {

at::Tensor required(const format::Tensors& tensors, const std::string& name, at::ScalarType type) {
  const auto found = tensors.find(name);
  TORCH_CHECK_VALUE(found != tensors.end() && found->second.scalar_type() == type,
                    "quip: a step must have the tensor '", name, "' of type ", type, ", got none");
  return found->second.contiguous();
}

std::string text_of(const format::Tensors& tensors, const std::string& name) {
  const at::Tensor bytes = required(tensors, name, at::kByte);
  return {static_cast<const char*>(bytes.data_ptr()), bytes.nbytes()};
}

std::vector<int64_t> integers_of(const format::Tensors& tensors, const std::string& name,
                                 int64_t least, int64_t most) {
  const at::Tensor tensor = required(tensors, name, at::kLong);
  std::vector values(tensor.data_ptr<int64_t>(), tensor.data_ptr<int64_t>() + tensor.numel());
  for (const int64_t value : values) {
    TORCH_CHECK_VALUE(value >= least && value <= most, "quip: a step's ", name, " must be from ",
                      least, " to ", most, ", got ", value);
  }
  return values;
}

Attention read_attention(const format::Tensors& tensors, const std::string& segment) {
  constexpr int64_t kLargestSize = 1 << 12;
  const std::vector<int64_t> sizes = integers_of(tensors, segment + "attention", 1, kLargestSize);
  const int64_t window = integers_of(tensors, segment + "window", 1, INT64_MAX).at(0);
  return {{sizes.at(0), sizes.at(1), sizes.at(2), sizes.at(3), window},
          {required(tensors, segment + "gain", at::kFloat).item<float>(),
           required(tensors, segment + "cap", at::kFloat).item<float>()}};
}

std::vector<std::vector<LayerState>> read_calls(const format::Tensors& tensors,
                                                const std::string& segment) {
  const auto layer_at = [&](size_t call, size_t sibling) {
    return format::entries_at(tensors, c10::str(segment, "calls.", call, '.', sibling));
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

Step::Step(const std::string& folder, const format::Tensors& tensors) {
  // Before a package is opened, since its code might not run here.
  TORCH_CHECK_VALUE(text_of(tensors, "machine") == machine(), "quip: a step must be compiled for ",
                    machine(), ", got one for ", text_of(tensors, "machine"), "; export it again");
  while (tensors.contains(c10::str("inputs.", inputs.size()))) {
    inputs.push_back(tensors.at(c10::str("inputs.", inputs.size())));
  }
  constexpr int64_t kMostSlots = 1 << 20;
  const int64_t last_slot =
      integers_of(tensors, "slots", kFirstInputSlot + std::ssize(inputs), kMostSlots).at(0) - 1;
  slot_count = last_slot + 1;
  token_axes = integers_of(tensors, "token_axes", -1, INT8_MAX);

  std::map<std::string, Package> packages;
  for (bool is_last = false; !is_last;) {
    const std::string segment = c10::str("segments.", segments.size(), '.');
    const std::string file = text_of(tensors, segment + "package");
    if (!packages.contains(file)) packages[file] = load_package(c10::str(folder, "/", file));
    segments.push_back({packages[file], integers_of(tensors, segment + "inputs", 0, last_slot),
                        integers_of(tensors, segment + "outputs", 0, last_slot),
                        read_calls(tensors, segment)});
    is_last = !tensors.contains(segment + "attention");
    if (!is_last) attention.push_back(read_attention(tensors, segment));
  }
}

}  // namespace quip::generation
