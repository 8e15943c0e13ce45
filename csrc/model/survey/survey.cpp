#include "model/survey/survey.h"

#include <ATen/ATen.h>
#include <ATen/record_function.h>

#include <algorithm>
#include <chrono>
#include <cmath>
#include <exception>
#include <optional>
#include <set>
#include <utility>

#include "base/exact_math.h"
#include "model/sites/probe.h"
#include "model/survey/operator_watch.h"
#include "model/survey/reads.h"
#include "model/survey/residual.h"

namespace quip::model {
namespace {

/// Runs the dense layers, and shows their inputs to an observer.
class DensePass : Probe {
 public:
  using OnLinear = std::function<void(size_t batch, size_t site, const at::Tensor& input)>;
  using OnEmbedding = std::function<void(size_t site)>;

  DensePass(const Model& model, OnLinear on_linear, OnEmbedding on_embedding = {},
            ResidualFinder* residuals = nullptr)
      : model_(model),
        on_linear_(std::move(on_linear)),
        on_embedding_(std::move(on_embedding)),
        residuals_(residuals) {}

  void run_all(const ProgressCallback& progress) {
    const auto total = static_cast<int64_t>(model_.batch_count);
    progress({"calibrating", 0, total, {}});
    for (batch_ = 0; batch_ < model_.batch_count; ++batch_) {
      try {
        run(model_, batch_);
      } catch (...) {
        if (!complaint_) throw;
      }
      // The model may have caught the observer's exception, or buried it in a traceback.
      if (complaint_) std::rethrow_exception(complaint_);
      progress({"calibrating", static_cast<int64_t>(batch_) + 1, total, {}});
    }
  }

 private:
  at::Tensor linear(size_t site, const at::Tensor& input) override {
    const at::DisableRecordFunctionGuard unwatched;
    const Site& layer = model_.sites.at(site);
    try {
      TORCH_CHECK_VALUE(
          input.is_nested() || (input.dim() > 0 && input.size(-1) == layer.weight.size(1)),
          "quip: layer '", layer.name, "': the last dimension of the input must be ",
          layer.weight.size(1), ", got shape ", input.sizes(), " in batch ",
          model_.numbers[batch_]);
      if (layer.dense_reason.empty()) on_linear_(batch_, site, input);
    } catch (...) {
      complaint_ = std::current_exception();
      throw;
    }
    at::Tensor output = layer.linear(input);
    if (residuals_ != nullptr) residuals_->after_site(site, input, output);
    return output;
  }

  at::Tensor embedding(size_t site, const at::Tensor& indices) override {
    const at::DisableRecordFunctionGuard unwatched;
    if (on_embedding_) on_embedding_(site);
    return model_.sites.at(site).embedding(indices);
  }

  const Model& model_;
  OnLinear on_linear_;
  OnEmbedding on_embedding_;
  ResidualFinder* residuals_;
  size_t batch_ = 0;
  std::exception_ptr complaint_;
};

std::map<size_t, rounding::Moments> finish(const Model& model,
                                           std::map<size_t, rounding::Statistics> inputs) {
  std::map<size_t, rounding::Moments> moments;
  for (auto& [site, statistics] : inputs) {
    if (auto found = std::move(statistics).finish(model.ranks, model.sites[site].weight)) {
      moments[site] = *std::move(found);
    }
  }
  return moments;
}

/// Adds what the other ranks' batches showed. Ranks have their batches in order.
void merge_ranks(Model& model, Survey& survey) {
  enum Fact { kPlace, kRepeated, kResidual, kTied, kDense, kFactCount };
  const auto site_count = static_cast<int64_t>(model.sites.size());
  const at::Tensor table =
      at::zeros({model.ranks.size(), site_count, kFactCount}, at::dtype(at::kLong));
  auto facts = table.accessor<int64_t, 3>();
  auto own = facts[model.ranks.rank()];
  int64_t place = 0;
  for (const size_t site : survey.order) own[static_cast<int64_t>(site)][kPlace] = ++place;
  for (int64_t site = 0; site < site_count; ++site) {
    own[site][kRepeated] = survey.repeated[site];
    own[site][kResidual] = survey.residual[site];
    own[site][kTied] = model.sites[site].tied;
    own[site][kDense] = !model.sites[site].dense_reason.empty();
  }
  model.ranks.sum(table);

  survey.order.clear();
  std::set<int64_t> placed;
  for (int64_t rank = 0; rank < model.ranks.size(); ++rank) {
    std::map<int64_t, size_t> by_place;
    for (int64_t index = 0; index < site_count; ++index) {
      const auto fact = facts[rank][index];
      Site& site = model.sites[index];
      if (fact[kPlace] != 0 && placed.insert(index).second) by_place[fact[kPlace]] = index;
      survey.repeated[index] = survey.repeated[index] || fact[kRepeated] != 0;
      survey.residual[index] = survey.residual[index] && fact[kResidual] != 0;
      site.tied = site.tied || fact[kTied] != 0;
      if (fact[kDense] != 0 && site.dense_reason.empty()) {
        site.dense_reason = c10::str("see the report of rank ", rank);
      }
    }
    for (const auto& entry : by_place) survey.order.push_back(entry.second);
  }
}

}  // namespace

Fingerprint::Fingerprint(const at::Tensor& tokens) {
  const ExactMath exact;
  const at::Tensor values = tokens.to(at::kFloat);
  norm_ = values.norm().item<double>();
  // A plain sum would be the same for every output of a layer norm.
  const at::Tensor direction = at::arange(values.size(1), values.options()).cos_();
  projection_ = at::mv(values, direction).sum().item<double>();
}

bool Fingerprint::is_finite() const { return std::isfinite(norm_); }

bool Fingerprint::matches(const Fingerprint& other) const {
  // Wide enough for a GPU's sums in float16, whose order may differ between runs.
  const double tolerance = 1e-2 * norm_;
  return std::abs(norm_ - other.norm_) <= tolerance &&
         std::abs(projection_ - other.projection_) <= tolerance;
}

Survey survey(Model& model, const ProgressCallback& progress,
              const std::function<void(const FirstBatch&)>& after_first_batch) {
  Survey result;
  result.calls.resize(model.batch_count);
  result.repeated.resize(model.sites.size());
  std::vector<bool> seen(model.sites.size());
  bool padding_left_out = false;
  std::map<size_t, rounding::Statistics> tied_inputs;
  FirstBatch first_batch;
  at::Tensor last_input;

  const auto on_linear = [&](size_t batch, size_t site, const at::Tensor& given) {
    if (given.layout() != at::kStrided || given.is_nested()) {
      model.sites[site].dense_reason = "its input is sparse or nested";
      return;
    }
    const at::Tensor tokens = model.tokens(batch, given);
    padding_left_out = padding_left_out || tokens.numel() < given.numel();
    const Fingerprint input(tokens);
    TORCH_CHECK_VALUE(input.is_finite(), "quip: layer '", model.sites[site].name,
                      "': the input must be finite, got inf, NaN or a value whose square overflows "
                      "float32 in batch ",
                      model.numbers[batch], " (counting from 0)");
    std::map<size_t, Call>& calls = result.calls[batch];
    if (!calls.emplace(site, Call{calls.size(), input}).second) result.repeated[site] = true;
    if (!seen[site]) result.order.push_back(site);
    seen[site] = true;
    if (model.sites[site].tied) tied_inputs[site].add(tokens);
    if (batch != 0) return;
    FirstBatch::Input& work = first_batch.inputs[site];
    work = {work.tokens + tokens.size(0), given.element_size(), given.is_same(last_input)};
    last_input = given;
  };
  const auto on_embedding = [&](size_t site) { model.sites[site].tied = true; };

  ResidualFinder residuals(model.sites.size());
  std::optional<OperatorWatch> watch(std::in_place, [&](const at::RecordFunction& call) {
    if (model.hides_reads) note_reads(call, model.sites);
    residuals.before_operator(call);
  });
  const auto start = std::chrono::steady_clock::now();
  DensePass(model, on_linear, on_embedding, &residuals).run_all([&](const Progress& now) {
    const at::DisableRecordFunctionGuard unwatched;
    if (now.done == 1 && after_first_batch) {
      const std::chrono::duration<double> time = std::chrono::steady_clock::now() - start;
      first_batch.seconds = time.count();
      after_first_batch(first_batch);
    }
    progress(now);
  });
  watch.reset();
  for (size_t site = 0; site < model.sites.size(); ++site) {
    result.residual.push_back(residuals.only_adds(site));
  }
  for (size_t batch = 0; batch < std::min(model.batch_count, model.masks.size()); ++batch) {
    const at::Tensor& mask = model.masks[batch];
    result.padding_kept |= !padding_left_out && mask.defined() && !mask.all().item<bool>();
  }
  if (model.ranks.size() > 1) merge_ranks(model, result);
  for (const size_t site : result.order) {
    if (model.sites[site].tied) tied_inputs.try_emplace(site);
  }
  result.tied_inputs = finish(model, std::move(tied_inputs));
  return result;
}

std::map<size_t, rounding::Moments> dense_inputs(const Model& model,
                                                 const std::vector<size_t>& sites,
                                                 const ProgressCallback& progress) {
  std::map<size_t, rounding::Statistics> inputs;
  if (sites.empty()) return {};
  for (const size_t site : sites) inputs.try_emplace(site);
  const auto on_linear = [&](size_t batch, size_t site, const at::Tensor& input) {
    if (inputs.contains(site)) inputs[site].add(model.tokens(batch, input));
  };
  DensePass(model, on_linear).run_all(progress);
  return finish(model, std::move(inputs));
}

}  // namespace quip::model
