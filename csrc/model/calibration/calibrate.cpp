#include "model/calibration/calibrate.h"

#include <c10/util/ScopeExit.h>

#include <algorithm>

#include "format/state.h"
#include "model/calibration/lockstep.h"
#include "model/sites/plan.h"
#include "rounding/method.h"

namespace quip::model {
namespace {

/// Where a layer's inputs came from. A work folder may hold a layer of each kind.
constexpr const char* kDense = "dense";
constexpr const char* kLockstep = "lockstep";

class Calibration {
 public:
  Calibration(Model& model, const Survey& survey, const std::vector<int64_t>& bits,
              std::vector<at::Tensor> output_hessians, const Options& options,
              const WorkFolder* folder)
      : model_(model),
        options_(options),
        progress_(options.progress()),
        survey_(survey),
        bits_(bits),
        output_hessians_(std::move(output_hessians)),
        folder_(folder),
        states_(model.sites.size()),
        rows_(model.sites.size()) {
    output_hessians_.resize(model.sites.size());
    for (const size_t site : survey_.order) {
      if (model.sites[site].dense_reason.empty()) wanted_.push_back(site);
    }
  }

  Outcome run() && {
    for (const auto& [site, inputs] : survey_.tied_inputs) {
      if (!model_.sites[site].dense_reason.empty() || restore(site, kDense)) continue;
      quantize_site(site, inputs, kDense);
    }
    // A layer called twice has no one place in the order, nor has one tied after its first call.
    quantize_from_dense_inputs(
        remaining([&](size_t site) { return survey_.repeated[site] || model_.sites[site].tied; }));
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
    for (const auto& [site, inputs] : dense_inputs(model_, sites, progress_)) {
      quantize_site(site, inputs, kDense);
    }
  }

  void quantize_in_lockstep() {
    const std::vector<size_t> sites = remaining();
    if (sites.empty()) return;
    // What was rounded from inputs that turn out to be wrong is rounded again.
    auto undo = c10::make_scope_exit([&] {
      for (const size_t site : sites) states_[site].reset();
    });
    const bool with_drift = resolve(options_, bits_[sites.front()]).drift > 0;
    std::set<size_t> pending(sites.begin(), sites.end());
    // A tied head's codes had to come first, but its bias can still cancel the mean drift.
    for (const size_t site : wanted_) {
      if (with_drift && model_.sites[site].tied && !survey_.repeated[site]) pending.insert(site);
    }
    Lockstep lockstep(model_, survey_, states_, std::move(pending), with_drift, options_);
    while (const std::optional<size_t> site = lockstep.advance()) {
      if (!states_[*site] && restore(*site, kLockstep)) continue;
      const std::optional<rounding::Moments>& inputs = lockstep.inputs();
      if (!inputs) continue;
      if (std::optional<LayerState>& state = states_[*site]) {
        rounding::QuantizedMatrix matrix = format::restore(state->tensors, state->header);
        rounding::centre(matrix, model_.sites[*site].weight, model_.sites[*site].bias, *inputs);
        state = format::store(matrix);
      } else {
        quantize_site(*site, *inputs, kLockstep);
      }
    }
    undo.release();
  }

  /// Takes a layer from the work folder, if every rank has it.
  bool restore(size_t index, const char* source) {
    if (folder_ == nullptr) return false;
    std::optional<FinishedLayer> layer =
        folder_->read(c10::str(index, "-", source), model_.sites[index].weight.device());
    // A budget's trial may have come out differently this time.
    if (!model_.ranks.all(layer && layer->state.bits() == bits_[index]) || !layer) return false;
    finish(index, *std::move(layer), std::nullopt);
    return true;
  }

  void quantize_site(size_t index, const rounding::Moments& inputs, const char* source) {
    const Site& site = model_.sites[index];
    // The place in the order of calls is the same in every front end; the index is not.
    const auto place = std::ranges::find(survey_.order, index) - survey_.order.begin();
    constexpr uint64_t kSeedsApart = 1'000'003;
    rounding::Result result;
    naming_layer(site.name, [&] {
      result = rounding::quantize(site.weight, site.bias, inputs,
                                  resolve(options_, bits_[index], site.tied),
                                  options_.seed() + kSeedsApart * place, output_hessians_[index]);
    });
    FinishedLayer layer{format::store(result.matrix), result.error, result.damping, inputs.tokens};
    if (folder_ != nullptr) folder_->write(c10::str(index, "-", source), layer);
    finish(index, std::move(layer), std::move(result.diagnostics));
  }

  void finish(size_t index, FinishedLayer layer, std::optional<Diagnostics> diagnostics) {
    const Site& site = model_.sites[index];
    rows_[index] = quantized_row(site.name, states_[index].emplace(std::move(layer.state)));
    rows_[index].error = layer.error;
    rows_[index].damping = layer.damping;
    rows_[index].diagnostics = std::move(diagnostics);
    if (layer.tokens < site.weight.size(1)) starved_.insert(index);
    const auto total = static_cast<int64_t>(wanted_.size());
    progress_({"quantizing", total - static_cast<int64_t>(remaining().size()), total, site.name});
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
      if (site.dense_reason.empty()) site.dense_reason = "no calibration batch reached it";
      report.layers.push_back(dense_row(site.name, site.weight, site.dense_reason));
    }
    require_a_site(model_.sites);
    return {std::move(states_), std::move(report)};
  }

  Model& model_;
  const Options& options_;
  const ProgressCallback& progress_;
  const Survey& survey_;
  const std::vector<int64_t>& bits_;
  std::vector<at::Tensor> output_hessians_;
  const WorkFolder* folder_;
  /// The sites to quantize, in the order of their calls.
  std::vector<size_t> wanted_;
  States states_;
  std::vector<LayerReport> rows_;
  std::set<size_t> starved_;
  std::vector<std::string> notes_;
};

}  // namespace

Outcome calibrate(Model& model, const Survey& survey, const std::vector<int64_t>& bits,
                  std::vector<at::Tensor> output_hessians, const Options& options,
                  const WorkFolder* folder) {
  return Calibration(model, survey, bits, std::move(output_hessians), options, folder).run();
}

LayerReport quantized_row(std::string name, const LayerState& state) {
  LayerReport row;
  row.name = std::move(name);
  row.out_features = state.out_features();
  row.in_features = state.in_features();
  row.bits = state.bits();
  row.bytes = state.bytes();
  return row;
}

LayerReport dense_row(std::string name, const at::Tensor& weight, std::string reason) {
  LayerReport row;
  row.name = std::move(name);
  row.out_features = weight.size(0);
  row.in_features = c10::multiply_integers(weight.sizes().slice(1));
  row.bytes = weight.numel() * static_cast<int64_t>(weight.element_size());
  row.dense_reason = std::move(reason);
  return row;
}

bool is_weight(const at::Tensor& tensor) {
  return tensor.defined() && tensor.dim() >= 2 && tensor.is_floating_point() && tensor.numel() > 0;
}

void report_other_weight(Report& report, const std::vector<Site>& sites, std::string name,
                         const at::Tensor& tensor) {
  const auto owns = [&](const Site& site) { return overlap(site.weight, tensor); };
  if (is_weight(tensor) && std::ranges::none_of(sites, owns)) {
    report.layers.push_back(dense_row(std::move(name), tensor, "not the weight of a linear layer"));
  }
}

}  // namespace quip::model
