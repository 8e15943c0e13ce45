#include "model/calibration/calibrate.h"

#include <c10/util/ScopeExit.h>

#include <algorithm>
#include <utility>

#include "base/devices.h"
#include "base/exact_math.h"
#include "format/state.h"
#include "model/calibration/lockstep.h"
#include "model/calibration/spill.h"
#include "model/calibration/stack.h"
#include "model/job/selection.h"
#include "model/sites/report_rows.h"
#include "rounding/method.h"

namespace quip::model {
namespace {

/// Where a layer's inputs came from. A work folder may hold a layer of each kind.
constexpr const char* kDense = "dense";
constexpr const char* kLockstep = "lockstep";

class Calibration {
 public:
  Calibration(Model& model, const Survey& survey, const Plan& plan, const Job& job,
              Guidance guidance, const WorkFolder* folder)
      : model_(model),
        survey_(survey),
        plan_(plan),
        job_(job),
        guidance_(std::move(guidance)),
        folder_(folder),
        shelf_(job.options.work_folder()),
        states_(model.sites.size()),
        rows_(model.sites.size()) {
    guidance_.early_inputs.insert(survey.early_inputs.begin(), survey.early_inputs.end());
    for (const size_t site : survey_.order) {
      if (!model.sites[site].stays_dense()) wanted_.push_back(site);
    }
  }

  Outcome run() && {
    for (const auto& [site, inputs] : std::exchange(guidance_.early_inputs, {})) {
      if (plan_[site].turn != Turn::kFirst || model_.sites[site].stays_dense()) continue;
      if (!restore(site, kDense)) quantize_site(site, inputs, kDense);
    }
    // This also takes a first site whose look-up the survey saw too late to sum its inputs.
    quantize_from_dense_inputs(
        remaining([&](size_t site) { return plan_[site].turn != Turn::kInLockstep; }));
    try {
      quantize_in_lockstep();
    } catch (const LockstepFailure& failure) {
      notes_.push_back(
          c10::str("Layers were quantized from the dense model's inputs, without drift "
                   "correction, because ",
                   failure.what(), "."));
    }
    quantize_from_dense_inputs(remaining());
    return std::move(*this).outcome();
  }

 private:
  std::vector<size_t> remaining(const std::function<bool(size_t)>& filter = {}) const {
    std::vector<size_t> sites;
    for (const size_t site : wanted_) {
      if (!states_[site] && (!filter || filter(site))) sites.push_back(site);
    }
    return sites;
  }

  void quantize_from_dense_inputs(std::vector<size_t> sites) {
    std::erase_if(sites, [&](size_t site) { return restore(site, kDense); });
    for (const auto& [site, inputs] :
         dense_inputs(model_, sites, job_.options.progress(), guidance_.token_weights)) {
      quantize_site(site, inputs, kDense);
    }
  }

  void quantize_in_lockstep() {
    const std::vector<size_t> sites = remaining();
    if (sites.empty()) return;
    // If the lockstep fails, its inputs were wrong, so its layers must be rounded again.
    auto undo = c10::make_scope_exit([&] {
      for (const size_t site : sites) states_[site].reset();
    });
    Lockstep lockstep(model_, survey_, job_, states_, {sites.begin(), sites.end()},
                      guidance_.token_weights);
    while (const std::optional<size_t> site = lockstep.advance()) {
      if (restore(*site, kLockstep)) continue;
      if (model_.sites[*site].is_stack()) {
        quantize_experts(*site, {lockstep.routed_inputs()}, kLockstep);
      } else if (const auto& inputs = lockstep.inputs()) {
        quantize_site(*site, *inputs, kLockstep);
      }
    }
    undo.release();
  }

  /// A run that is begun again may lose its guidance for lack of memory, and must not mix the two.
  std::string file_name(size_t index, const char* source) const {
    return c10::str(index, "-", source, guidance_.token_weights.empty() ? "" : "-guided");
  }

  /// Takes a layer from the work folder, if every rank has it.
  bool restore(size_t index, const char* source) {
    if (folder_ == nullptr) return false;
    std::optional<FinishedLayer> layer =
        folder_->read(file_name(index, source), model_.sites[index].device);
    // The choice of widths may have come out differently this time.
    if (!model_.ranks.all(layer && plan_[index].has_widths_of(layer->state)) || !layer)
      return false;
    finish(index, *std::move(layer), std::nullopt);
    return true;
  }

  /// It follows the order of calls, which unlike the index is the same in every front end.
  uint64_t seed_of(size_t index) const {
    constexpr uint64_t kSeedsApart = 1'000'003;
    return job_.options.seed() +
           kSeedsApart * (std::ranges::find(survey_.order, index) - survey_.order.begin());
  }

  rounding::OutputHessian output_hessian(size_t index) const {
    if (!guidance_.output_hessian) return {};
    rounding::OutputHessian outputs = guidance_.output_hessian(index);
    outputs.matrix =
        as_float32(moved_to(model_.place_of_work(model_.sites[index].device), outputs.matrix));
    return outputs;
  }

  void quantize_site(size_t index, const rounding::Moments& inputs, const char* source) {
    const Site& site = model_.sites[index];
    if (site.is_stack()) return quantize_experts(index, {.pooled = inputs}, source);
    const at::Device device = model_.place_of_work(site.device);
    const DenseMatrix dense = site.fetch().to(device);
    const rounding::OutputHessian outputs = output_hessian(index);
    rounding::Result result;
    naming_layer(site.name, [&] {
      result = rounding::quantize(dense.weight, dense.bias, inputs.to(device),
                                  plan_[index].recipe(job_), seed_of(index), outputs);
    });
    keep(index, {format::store(result.matrix), result.error, result.damping, inputs.tokens}, source,
         std::move(result.diagnostics));
  }

  void quantize_experts(size_t index, const StackInputs& inputs, const char* source) {
    const rounding::OutputHessian outputs = output_hessian(index);
    FinishedLayer layer;
    naming_layer(model_.sites[index].name, [&] {
      layer = quantize_stack(model_, index, plan_[index], job_, inputs, seed_of(index), outputs);
    });
    keep(index, std::move(layer), source, std::nullopt);
  }

  void keep(size_t index, FinishedLayer layer, const char* source,
            std::optional<Diagnostics> diagnostics) {
    layer.state.tensors = moved_to(model_.sites[index].device, std::move(layer.state.tensors));
    if (folder_ != nullptr) folder_->write(file_name(index, source), layer);
    finish(index, std::move(layer), std::move(diagnostics));
  }

  void finish(size_t index, FinishedLayer layer, std::optional<Diagnostics> diagnostics) {
    const Site& site = model_.sites[index];
    if (folder_ != nullptr) shelf_.put(layer.state.tensors[LayerState::kCodes]);
    rows_[index] = quantized_row(site.name, states_[index].emplace(std::move(layer.state)));
    rows_[index].error = layer.error;
    rows_[index].damping = layer.damping;
    rows_[index].diagnostics = std::move(diagnostics);
    if (layer.tokens < site.in_features()) starved_.insert(index);
    const auto total = static_cast<int64_t>(wanted_.size());
    job_.options.progress()(
        {"quantizing", total - static_cast<int64_t>(remaining().size()), total, site.name});
  }

  Outcome outcome() && {
    if (!starved_.empty()) {
      notes_.push_back(
          c10::str("Layers that saw fewer tokens than they have inputs will do worse than their "
                   "error says: ",
                   starved_.size(), ", such as '", model_.sites[*starved_.begin()].name,
                   "'. Calibrate on more."));
    }
    Report report{.layers = {}, .notes = std::move(notes_)};
    for (const size_t site : wanted_) {
      if (states_[site]) report.layers.push_back(rows_[site]);
    }
    for (size_t index = 0; index < states_.size(); ++index) {
      if (states_[index]) continue;
      Site& site = model_.sites[index];
      if (!site.stays_dense()) site.dense_reason = "no calibration batch reached it";
      report.layers.push_back(dense_row(site));
    }
    require_a_site(model_.sites);
    return {std::move(states_), std::move(report)};
  }

  Model& model_;
  const Survey& survey_;
  const Plan& plan_;
  const Job& job_;
  Guidance guidance_;
  const WorkFolder* folder_;
  Shelf shelf_;
  /// The sites to quantize, in the order of their calls.
  std::vector<size_t> wanted_;
  States states_;
  std::vector<LayerReport> rows_;
  /// The sites that saw fewer tokens than they have inputs.
  std::set<size_t> starved_;
  std::vector<std::string> notes_;
};

}  // namespace

Outcome calibrate(Model& model, const Survey& survey, const Plan& plan, const Job& job,
                  Guidance guidance, const WorkFolder* folder) {
  return Calibration(model, survey, plan, job, std::move(guidance), folder).run();
}

}  // namespace quip::model
