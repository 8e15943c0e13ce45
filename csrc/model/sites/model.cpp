#include "model/sites/model.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <utility>

#include "base/interrupt.h"
#include "base/message.h"
#include "format/crc32.h"

namespace quip::model {
namespace {

std::pair<uintptr_t, uintptr_t> address_range(const at::Tensor& tensor) {
  int64_t span = 1;
  for (int64_t dim = 0; dim < tensor.dim(); ++dim)
    span += (tensor.size(dim) - 1) * tensor.stride(dim);
  const auto first = reinterpret_cast<uintptr_t>(tensor.data_ptr());
  return {first, first + span * tensor.element_size()};
}

at::Tensor without_padding(const at::Tensor& values, const at::Tensor& mask) {
  at::Tensor rows = values.reshape({-1, values.size(-1)});
  if (!mask.defined()) return rows;
  const bool fits = values.dim() == 2 ? mask.numel() == rows.size(0)
                                      : mask.sizes() == values.sizes().slice(0, values.dim() - 1);
  if (!fits) return rows;
  return rows.index_select(0, mask.flatten().nonzero().flatten().to(rows.device()));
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
  return has(site) ? by_site_.at(site).at(batch) : at::Tensor();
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
  return without_padding(values, masks.empty() ? at::Tensor() : masks[batch]);
}

at::Tensor Model::tokens(size_t batch, const Use& use, const at::Tensor& values) const {
  const std::vector<at::Tensor>& own = sites.at(use.site).masks;
  if (own.empty()) return tokens(batch, values);
  return without_padding(values, own.at(batch_numbers[batch]));
}

at::Tensor Model::output_tokens(size_t batch, const Use& use, const at::Tensor& output) const {
  return tokens(batch, use, output.movedim(use.kind->feature_dim(output), -1));
}

void Model::add_call(rounding::Statistics& sums, size_t batch, const Use& use,
                     const at::Tensor& input, const at::Tensor& drift,
                     const at::Tensor& weights) const {
  if (batch < batch_numbers.size()) sums.begin_batch(batch_numbers[batch]);
  const int64_t count = use.kind->chunk_count(input);
  const int64_t samples = count == 1 ? 1 : input.size(0);
  const bool is_weighed = weights.defined() && weights.size(0) % samples == 0;
  const std::vector<at::Tensor> inputs = chunks_of(input, count);
  const std::vector<at::Tensor> drifts = chunks_of(drift, count);
  const std::vector<at::Tensor> shares = chunks_of(
      is_weighed ? weights.unflatten(0, {samples, weights.size(0) / samples}) : at::Tensor(),
      count);
  for (size_t chunk = 0; chunk < inputs.size(); ++chunk) {
    const at::Tensor rows = tokens(batch, use, use.kind->input_rows(inputs[chunk]));
    at::Tensor gaps = drifts[chunk];
    if (gaps.defined()) {
      gaps = sums.drift_at() == rounding::DriftAt::kOutputs
                 ? output_tokens(batch, use, gaps)
                 : tokens(batch, use, use.kind->input_rows(gaps));
    }
    const bool fits = is_weighed && shares[chunk].numel() == rows.size(0);
    sums.add(rows, gaps, fits ? shares[chunk].flatten() : at::Tensor());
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

at::Tensor token_mask(const at::Tensor& mask) {
  const bool marks_tokens = mask.defined() && mask.eq(1).any().item<bool>() &&
                            mask.eq(1).logical_or(mask.eq(0)).all().item<bool>();
  return marks_tokens ? mask : at::Tensor();
}

std::vector<at::Tensor> chunks_of(const at::Tensor& tensor, int64_t count) {
  return count == 1 || !tensor.defined() ? std::vector(count, tensor) : tensor.chunk(count);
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
