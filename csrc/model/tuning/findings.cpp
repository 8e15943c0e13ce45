#include "model/tuning/findings.h"

#include <ATen/ATen.h>

#include <string>

namespace quip::model::tuning {
namespace {

constexpr const char* kFindingsFile = "gradients";

std::string key_of(const char* kind, size_t site) { return c10::str(kind, "-", site); }

at::Tensor integers(const std::vector<int64_t>& values) { return at::tensor(values, at::kLong); }

}  // namespace

at::Tensor Findings::find(const char* kind, size_t site) const {
  const auto entry = tensors_.find(key_of(kind, site));
  return entry != tensors_.end() ? entry->second : at::Tensor();
}

void Findings::add_token_weights(size_t site, const std::vector<at::Tensor>& weights) {
  if (weights.empty()) return;
  std::vector<at::Tensor> parts;
  std::vector<int64_t> sizes;
  for (const at::Tensor& part : weights) {
    parts.push_back(part.defined() ? part.cpu() : at::empty({0}, at::kFloat));
    sizes.push_back(parts.back().size(0));
  }
  tensors_[key_of("weights", site)] = at::cat(parts);
  tensors_[key_of("sizes", site)] = integers(sizes);
}

void Findings::add_output_hessian(size_t site, const rounding::OutputHessian& outputs) {
  if (!outputs.matrix.defined()) return;
  // Its damping is far above bfloat16's error.
  const at::Tensor matrix = outputs.matrix.to(at::kCPU, at::kBFloat16);
  tensors_[key_of("outputs_tokens", site)] = integers({outputs.tokens});
  const std::string key = key_of(kFindingsFile, site);
  if (folder_ != nullptr) return folder_->write_tensors(key, {{key, matrix}});
  shelf_.put(tensors_[key] = matrix);
}

void Findings::add_early_inputs(size_t site, const rounding::Moments& inputs) {
  tensors_[key_of("inputs_tokens", site)] = integers({inputs.tokens});
  tensors_[key_of("mean", site)] = inputs.mean.cpu();
  tensors_[key_of("covariance", site)] = inputs.covariance.cpu();
}

void Findings::write(const Plan& plan) {
  site_count_ = plan.size();
  if (folder_ == nullptr) return;
  for (size_t site = 0; site < plan.size(); ++site) {
    std::vector<int64_t> widths = {plan[site].bits};
    for (const auto [rows, bits] : plan[site].bands) widths.insert(widths.end(), {rows, bits});
    tensors_[key_of("widths", site)] = integers(widths);
  }
  folder_->write_tensors(kFindingsFile, tensors_);
}

bool Findings::read(const Model& model, Plan& plan) {
  const auto stored = folder_ != nullptr ? folder_->read_tensors(kFindingsFile) : std::nullopt;
  if (!model.ranks.all(stored.has_value()) || !stored) return false;
  tensors_ = *stored;
  site_count_ = plan.size();
  for (size_t site = 0; site < plan.size(); ++site) {
    const at::Tensor widths = find("widths", site);
    plan[site].bits = widths[0].item<int64_t>();
    plan[site].bands.clear();
    for (int64_t at = 1; at < widths.size(0); at += 2) {
      plan[site].bands.push_back({widths[at].item<int64_t>(), widths[at + 1].item<int64_t>()});
    }
  }
  return true;
}

rounding::OutputHessian Findings::output_hessian(size_t site) const {
  const at::Tensor tokens = find("outputs_tokens", site);
  if (!tokens.defined()) return {};
  if (folder_ == nullptr) return {find(kFindingsFile, site), tokens.item<int64_t>()};
  return {folder_->read_tensor(key_of(kFindingsFile, site)), tokens.item<int64_t>()};
}

Guidance Findings::guidance() const {
  Guidance guidance;
  guidance.output_hessian = [self = shared_from_this()](size_t site) {
    return self->output_hessian(site);
  };
  for (size_t site = 0; site < site_count_; ++site) {
    if (const at::Tensor sizes = find("sizes", site); sizes.defined()) {
      guidance.token_weights.set(site, find("weights", site)
                                           .split_with_sizes({sizes.data_ptr<int64_t>(),
                                                              static_cast<size_t>(sizes.size(0))}));
    }
    if (const at::Tensor tokens = find("inputs_tokens", site); tokens.defined()) {
      guidance.early_inputs[site] = {.tokens = tokens.item<int64_t>(),
                                     .mean = find("mean", site),
                                     .covariance = find("covariance", site)};
    }
  }
  return guidance;
}

}  // namespace quip::model::tuning
