#include "model/sites/model.h"

#include <ATen/ATen.h>

#include <utility>

#include "base/bands.h"
#include "base/message.h"

namespace quip::model {
namespace {

std::pair<uintptr_t, uintptr_t> address_range(const at::Tensor& tensor) {
  int64_t span = 1;
  for (int64_t dim = 0; dim < tensor.dim(); ++dim)
    span += (tensor.size(dim) - 1) * tensor.stride(dim);
  const auto first = reinterpret_cast<uintptr_t>(tensor.data_ptr());
  return {first, first + span * tensor.element_size()};
}

}  // namespace

at::Tensor Site::linear(const at::Tensor& input) const {
  const bool is_16_bit = weight.element_size() == 2 && input.scalar_type() == weight.scalar_type();
  const bool is_plain = weight.is_cpu() && weight.numel() != 0 && !input.is_nested() &&
                        weight.layout() == at::kStrided && input.layout() == at::kStrided;
  if (!is_16_bit || !is_plain || at::GradMode::is_enabled()) {
    return at::linear(input, weight, bias);
  }
  // Most CPUs have no instructions for these types, and are several times faster in float32.
  const at::Tensor wide = input.to(at::kFloat);
  std::vector<at::Tensor> parts;
  for_each_band(0, weight.size(0), band_rows(weight), [&](int64_t first, int64_t last) {
    const auto band = [&](const at::Tensor& rows) {
      return rows.defined() ? rows.slice(0, first, last).to(at::kFloat) : rows;
    };
    parts.push_back(at::linear(wide, band(weight), band(bias)).to(input.scalar_type()));
  });
  return at::cat(parts, -1);
}

at::Tensor Site::embedding(const at::Tensor& indices) const {
  return at::embedding(weight, indices);
}

at::Tensor Model::tokens(size_t batch, const at::Tensor& input) const {
  at::Tensor rows = input.reshape({-1, input.size(-1)});
  if (masks.empty() || !masks[batch].defined()) return rows;
  const bool fits = input.dim() == 2
                        ? masks[batch].numel() == rows.size(0)
                        : masks[batch].sizes() == input.sizes().slice(0, input.dim() - 1);
  if (!fits) return rows;
  return rows.index_select(0, masks[batch].flatten().nonzero().flatten().to(rows.device()));
}

at::Tensor token_mask(const at::Tensor& mask) {
  const bool marks_tokens = mask.defined() && mask.eq(1).any().item<bool>() &&
                            mask.eq(1).logical_or(mask.eq(0)).all().item<bool>();
  return marks_tokens ? mask : at::Tensor();
}

bool overlap(const at::Tensor& a, const at::Tensor& b) {
  const auto has_data = [](const at::Tensor& tensor) {
    return tensor.defined() && tensor.has_storage() && tensor.numel() != 0;
  };
  if (!has_data(a) || !has_data(b) || !a.is_alias_of(b)) return false;
  const auto [a_first, a_last] = address_range(a);
  const auto [b_first, b_last] = address_range(b);
  return a_first < b_last && b_first < a_last;
}

void naming_layer(const std::string& name, const std::function<void()>& work) {
  try {
    work();
  } catch (const c10::ValueError& error) {
    TORCH_CHECK_VALUE(false, "quip: layer '", name, "': ", without_prefix(error.msg()));
  } catch (const c10::TypeError& error) {
    TORCH_CHECK_TYPE(false, "quip: layer '", name, "': ", without_prefix(error.msg()));
  }
}

}  // namespace quip::model
