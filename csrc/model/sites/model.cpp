#include "model/sites/model.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <utility>

#include "base/bands.h"
#include "base/interrupt.h"
#include "base/message.h"
#include "format/crc32.h"
#include "model/sites/routed_rows.h"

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

DenseMatrix Site::fetch() const {
  DenseMatrix matrix = load ? load() : held;
  if (role == Role::kConvolution) matrix.weight = ops::convolution_matrix(matrix.weight);
  return matrix;
}

at::Tensor Site::outline(std::optional<at::Device> place) const {
  return at::empty({}, held.weight.options().device(place.value_or(device)))
      .expand({out_features(), in_features()});
}

bool Site::holds(const at::Tensor& tensor) const {
  return holds_in_weight(tensor) || overlap(held.bias, tensor);
}

bool Site::holds_in_weight(const at::Tensor& tensor) const { return overlap(held.weight, tensor); }

at::Tensor TokenWeights::of(size_t site, size_t batch) const {
  if (!has(site)) return {};
  const std::vector<at::Tensor>& weights = by_site_.at(site);
  return weights.at(std::min(batch, weights.size() - 1));
}

std::vector<at::Device> Model::accelerators() const {
  std::vector<at::Device> devices;
  for (const Site& site : sites) {
    const at::Device device = place_of_work(site.device);
    if (site.stays_dense() || device.is_cpu() || std::ranges::count(devices, device) > 0) continue;
    devices.push_back(device);
  }
  return devices;
}

at::Tensor Model::tokens(size_t batch, const at::Tensor& values) const {
  return without_padding({values}, masks.empty() ? at::Tensor() : masks[batch].flags_for({values}));
}

at::Tensor Model::tokens(size_t batch, const Use& use, const at::Tensor& values) const {
  return without_padding({values}, mask_for(batch, use, {values}));
}

at::Tensor Model::mask_for(size_t batch, const Use& use, const RowView& rows) const {
  if (const Routing* routing = use.kind->routing(); routing != nullptr && !routing->knows_tokens())
    return {};
  const std::vector<Masks>& own = sites.at(use.site).masks;
  if (!own.empty()) return own.at(batch_numbers[batch]).flags_for(rows);
  return masks.empty() ? at::Tensor() : masks[batch].flags_for(rows);
}

at::Tensor Model::output_tokens(size_t batch, const Use& use, const at::Tensor& output) const {
  if (use.kind->routing() != nullptr) return tokens(batch, use, output.flatten(1));
  return tokens(batch, use, output.movedim(use.kind->feature_dim(output), -1));
}

void Model::add_call(rounding::Statistics& sums, size_t batch, const Use& use,
                     const at::Tensor& input, const at::Tensor& drift,
                     const at::Tensor& weights) const {
  if (batch < batch_numbers.size()) sums.begin_batch(batch_numbers[batch]);
  const Routing* routing = use.kind->routing();
  if (routing != nullptr && routing->has_row_for_each_slot(input)) {
    RoutedRows rows(*this, batch, use, input, weights);
    return rows.all().add_to(sums);
  }
  const RowView inputs = use.kind->input_rows(input);
  const at::Tensor mask = mask_for(batch, use, inputs);
  const bool at_inputs = drift.defined() && sums.drift_at() == rounding::DriftAt::kInputs;
  const std::vector<RowView> input_drifts =
      at_inputs ? use.kind->input_rows(drift).parts() : std::vector<RowView>();
  const at::Tensor output_drift =
      drift.defined() && !at_inputs ? output_tokens(batch, use, drift) : at::Tensor();
  const int64_t real_tokens =
      mask.defined() ? mask.count_nonzero().item<int64_t>() : inputs.tokens();
  const at::Tensor own_weights = weights.defined() && weights.size(0) == real_tokens
                                     ? weights.to(input.device())
                                     : at::Tensor();

  int64_t first = 0;
  int64_t first_real = 0;
  auto input_drift = input_drifts.begin();
  for (const RowView& part : inputs.parts()) {
    const at::Tensor flags = float32_band(mask, first, first + part.tokens());
    const at::Tensor rows = without_padding(part, flags);
    const int64_t last_real = first_real + rows.size(0);
    sums.add(rows,
             at_inputs ? without_padding(*input_drift++, flags)
                       : float32_band(output_drift, first_real, last_real),
             float32_band(own_weights, first_real, last_real));
    first += part.tokens();
    first_real = last_real;
  }
}

uint32_t Model::checksum() const {
  uint32_t crc = 0;
  for (const Site& site : sites) {
    InterruptScope::check();
    crc = format::crc32(site.name, crc);
    const DenseMatrix matrix = site.fetch();
    for (const at::Tensor& tensor : {matrix.weight, matrix.bias}) {
      if (!tensor.defined() || tensor.layout() != at::kStrided || tensor.is_meta()) continue;
      const at::Tensor values = tensor.detach().cpu().contiguous();
      crc = format::crc32({static_cast<const char*>(values.data_ptr()), values.nbytes()}, crc);
    }
  }
  return crc;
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
