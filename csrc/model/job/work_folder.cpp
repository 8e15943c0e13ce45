#include "model/job/work_folder.h"

#include <ATen/ATen.h>

#include <cmath>

#include "base/devices.h"
#include "format/crc32.h"
#include "format/named_state.h"
#include "format/output_file.h"
#include "format/safetensors.h"

namespace quip::model {
namespace {

at::Tensor entry_of(const format::Tensors& tensors, const std::string& name,
                    const std::string& path) {
  TORCH_CHECK_VALUE(tensors.contains(name), "quip: a file of work_folder must hold '", name,
                    "', got '", path, "' without it");
  return tensors.at(name);
}

}  // namespace

at::Tensor doubles(const std::vector<double>& values) {
  return at::tensor(values, at::dtype(at::kDouble));
}

WorkFolder::WorkFolder(const Model& model, const Job& job)
    : path_(job.options.work_folder().value_or("")) {
  // Ranks may or may not share a disk.
  if (model.ranks.size() > 1) path_ /= c10::str("rank-", model.ranks.rank());
  std::error_code error;
  std::filesystem::create_directories(path_, error);
  TORCH_CHECK_VALUE(!error, "quip: work_folder must be a folder that can be written, got '",
                    path_.string(), "': ", error.message());
  const format::OutputFile writable("quip: a file of work_folder", file("model"), {});
  const double model_checksum = model.checksum();
  const double job_checksum = format::crc32(job.describe());
  claims_ = {{"model", doubles({model_checksum}), 0, "another model"},
             {"options", doubles({job_checksum}), 0, "other options, or another version of quip"}};
  check_claims();
}

void WorkFolder::check_batches(const Model& model, const Survey& survey) {
  // Each fingerprint is made relative to its norm, so that one tolerance serves all.
  std::vector<double> values;
  for (const auto& calls : survey.calls) {
    for (const auto& [site, call] : calls) {
      if (!call.input) continue;
      const double size = call.input->norm + 1e-30;
      values.insert(values.end(), {std::log(size), call.input->projection / size});
    }
  }
  for (size_t batch = 0; survey.is_partial && batch < model.batch_count; ++batch) {
    values.push_back(static_cast<double>(model.batch_checksums.at(model.batch_numbers[batch])));
  }
  claims_.push_back({"batches", doubles(values), Fingerprint::kTolerance,
                     "other batches, or a model that differs elsewhere"});
  check_claims();
}

void WorkFolder::check_claims() const {
  for (const auto& [key, values, tolerance, mismatch] : claims_) {
    if (!std::filesystem::exists(file(key))) continue;
    const at::Tensor stored = entry_of(format::read_tensors(file(key)), key, file(key));
    TORCH_CHECK_VALUE(stored.sizes() == values.sizes() &&
                          (stored - values).abs().le(tolerance).all().item<bool>(),
                      "quip: work_folder must be new or this job's, got '", path_.string(),
                      "', which was begun with ", mismatch);
  }
}

std::optional<format::Tensors> WorkFolder::read_tensors(const std::string& key) const {
  if (!std::filesystem::exists(file(key))) return std::nullopt;
  check_claims();
  return format::read_tensors(file(key));
}

at::Tensor WorkFolder::read_tensor(const std::string& key) const {
  return entry_of(read_tensors(key).value_or(format::Tensors()), key, file(key));
}

void WorkFolder::write_tensors(const std::string& key, const format::Tensors& tensors) const {
  check_claims();
  for (const Claim& claim : claims_) {
    if (std::filesystem::exists(file(claim.key))) continue;
    format::write_tensors(file(claim.key), {{claim.key, claim.values}});
  }
  format::write_tensors(file(key), tensors);
}

std::optional<FinishedLayer> WorkFolder::read(const std::string& key, at::Device device) const {
  const std::optional<format::Tensors> found = read_tensors(key);
  if (!found) return std::nullopt;
  const format::Tensors& tensors = *found;
  const auto entry = [&](const std::string& name) { return entry_of(tensors, name, file(key)); };
  FinishedLayer layer{.state = format::read_state(format::entries_at(tensors, "")),
                      .damping = entry("damping").item<double>(),
                      .tokens = entry("tokens").item<int64_t>()};
  if (tensors.contains("error")) layer.error = entry("error").item<double>();
  layer.state.tensors = moved_to(device, std::move(layer.state.tensors));
  return layer;
}

void WorkFolder::write(const std::string& key, const FinishedLayer& layer) const {
  format::Tensors tensors = {{format::kHeaderName, format::header_tensor(layer.state)},
                             {"damping", doubles({layer.damping})},
                             {"tokens", doubles({static_cast<double>(layer.tokens)})}};
  if (layer.error) tensors["error"] = doubles({*layer.error});
  for (size_t entry = 0; entry < LayerState::kEntryCount; ++entry) {
    tensors[LayerState::kNames.at(entry)] = layer.state.tensors[entry];
  }
  write_tensors(key, tensors);
}

}  // namespace quip::model
