#include "model/survey/survey.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <cmath>
#include <set>
#include <string_view>
#include <unordered_map>
#include <utility>

#include "base/bands.h"
#include "base/exact_math.h"
#include "base/message.h"
#include "model/sites/probe.h"
#include "model/survey/operator_watch.h"
#include "model/survey/residual.h"

namespace quip::model {
namespace {

void for_each_batch(const Model& model, const ProgressCallback& progress,
                    const std::function<void(size_t batch)>& work) {
  const auto total = static_cast<int64_t>(model.batch_count);
  for (int64_t done = 0; done <= total; ++done) {
    progress({"calibrating", done, total, {}});
    if (done < total) work(done);
  }
}

/// Runs the dense model, and sums the inputs of the sites that have an entry in `sums`.
class InputSummer : public Probe {
 public:
  InputSummer(const Model& model, const TokenWeights& weights) : Probe(model), weights_(weights) {}

  std::map<size_t, rounding::Statistics> sums;
  size_t batch = 0;

  at::Tensor call(const Use& use, const at::Tensor& input) override {
    if (use.kind->is_observed() && sums.contains(use.site)) {
      recording_fault([&] {
        model().add_call(sums[use.site], batch, use, input, /*drift=*/{},
                         weights_.of(use.site, batch));
      });
    }
    return call_dense(use, input);
  }

 private:
  const TokenWeights& weights_;
};

std::map<size_t, rounding::Moments> moments_of(const Model& model,
                                               std::map<size_t, rounding::Statistics> sums) {
  std::map<size_t, rounding::Moments> moments;
  for (auto& [site, statistics] : sums) {
    if (auto found = std::move(statistics).finish(model.ranks, model.sites[site].outline())) {
      moments[site] = *std::move(found);
    }
  }
  return moments;
}

/// Tells a call's input from any other tensor, and from itself after a write, without keeping its
/// memory alive.
struct InputIdentity {
  using WeakTensor = c10::weak_intrusive_ptr<c10::TensorImpl, c10::UndefinedTensorImpl>;

  WeakTensor tensor;
  int64_t version;
  /// Two kinds may make different rows of one tensor.
  std::shared_ptr<const Kind> kind;

  /// An inference tensor does not count its writes, so it has no identity.
  static std::optional<InputIdentity> of(const Use& use, const at::Tensor& input) {
    if (input.is_inference()) return std::nullopt;
    return InputIdentity{WeakTensor(input.getIntrusivePtr()), input._version(), use.kind};
  }
  bool operator==(const InputIdentity&) const = default;
};

/// A site keeps a first sibling only if every batch and every rank names the same one.
void note_first_sibling(SiteFacts& facts, size_t site, size_t first) {
  facts.first_sibling = facts.first_sibling.value_or(first) == first ? first : site;
}

/// Adds what the other ranks' batches showed. Lower ranks hold the earlier batches.
void merge_ranks(Model& model, Survey& survey) {
  enum Column {
    kPlace,
    kFirstSibling,
    kRepeated,
    kResidual,
    kBare,
    kLookedUp,
    kDense,
    kBlock,
    kColumnCount
  };
  const auto site_count = static_cast<int64_t>(model.sites.size());
  const at::Tensor table =
      at::zeros({model.ranks.size(), site_count, kColumnCount}, at::dtype(at::kLong));
  auto rows = table.accessor<int64_t, 3>();
  auto own = rows[model.ranks.rank()];
  int64_t place = 0;
  for (const size_t site : survey.order) own[static_cast<int64_t>(site)][kPlace] = ++place;
  for (int64_t site = 0; site < site_count; ++site) {
    const SiteFacts& facts = survey.facts[site];
    own[site][kFirstSibling] = static_cast<int64_t>(facts.first_sibling.value_or(site));
    own[site][kRepeated] = facts.is_repeated;
    own[site][kResidual] = facts.is_residual;
    own[site][kBare] = facts.is_bare;
    own[site][kLookedUp] = model.sites[site].is_looked_up;
    own[site][kBlock] = facts.block ? static_cast<int64_t>(*facts.block) : -1;
    own[site][kDense] = model.sites[site].stays_dense();
  }
  model.ranks.sum(table);

  survey.order.clear();
  // A table has no place, and so gets no block.
  for (SiteFacts& facts : survey.facts) facts.block.reset();
  for (int64_t rank = 0; rank < model.ranks.size(); ++rank) {
    std::map<int64_t, size_t> by_place;
    for (int64_t index = 0; index < site_count; ++index) {
      const auto row = rows[rank][index];
      Site& site = model.sites[index];
      SiteFacts& facts = survey.facts[index];
      if (row[kPlace] != 0) {
        const bool is_new = std::ranges::count(survey.order, index) == 0;
        if (is_new) by_place[row[kPlace]] = index;
        note_first_sibling(facts, index, row[kFirstSibling]);
        const auto block = row[kBlock] < 0 ? std::nullopt : std::optional<size_t>(row[kBlock]);
        facts.block = is_new || facts.block == block ? block : std::nullopt;
      }
      facts.is_repeated |= row[kRepeated] != 0;
      facts.is_residual &= row[kResidual] != 0;
      facts.is_bare |= row[kBare] != 0;
      site.is_looked_up |= row[kLookedUp] != 0;
      if (row[kDense] != 0 && !site.stays_dense()) {
        site.dense_reason = c10::str("see the report of rank ", rank);
      }
    }
    for (const auto& entry : by_place) survey.order.push_back(entry.second);
  }
}

/// Empty for a row in each of a stack's slots: a change in the last bits may route them otherwise.
std::optional<Fingerprint> steady_fingerprint(const Model& model, size_t batch, const Use& use,
                                              const at::Tensor& input) {
  const Fingerprint fingerprint = checked_fingerprint(model, batch, use, input);
  const Routing* routing = use.kind->routing();
  if (routing != nullptr && routing->has_row_for_each_slot(input)) return std::nullopt;
  return fingerprint;
}

class Surveyor : Probe {
 public:
  Surveyor(Model& model, bool finds_residuals) : Probe(model), model_(model) {
    survey_.facts.resize(model.sites.size());
    if (finds_residuals) residuals_.emplace(model.sites.size());
    for (size_t index = 0; index < model.sites.size(); ++index) {
      for (const at::Tensor& held :
           {model.sites[index].held.weight, model.sites[index].held.bias}) {
        if (held.defined() && held.has_storage())
          by_storage_.emplace(held.storage().unsafeGetStorageImpl(), index);
      }
    }
  }

  const Survey& run_batch(size_t batch) {
    batch_ = batch;
    last_input_.reset();
    survey_.calls.emplace_back();
    std::optional<OperatorWatch> watch;
    if (model_.hides_reads || residuals_ ||
        std::ranges::any_of(model_.sites, &Site::is_vocabulary_wide)) {
      watch.emplace([this](const at::RecordFunction& op) { before_operator(op); });
    }
    const at::Tensor result = run(batch);
    const bool has_rows =
        result.defined() && !result.is_nested() && result.is_floating_point() && result.dim() >= 2;
    survey_.result_width = has_rows ? result.size(-1) : 0;
    return survey_;
  }

  /// Whether more batches would show nothing new.
  bool has_seen_enough() const {
    constexpr size_t kLeastBatches = 2;
    constexpr int64_t kLeastTokens = 2048;
    if (model_.blocks.count == 0 || survey_.calls.size() < kLeastBatches || survey_.order.empty())
      return false;
    // Only the survey could tell such a batch from the one that the work folder was begun with.
    if (std::ranges::count(model_.batch_checksums, -1) > 0) return false;
    int64_t tokens = 0;
    for (const Calls& calls : survey_.calls) {
      const auto is_in_place = [&](size_t site) {
        return calls.contains(site) && survey_.order[calls.at(site).position] == site;
      };
      if (!std::ranges::all_of(survey_.order, is_in_place)) return false;
      tokens += calls.at(survey_.order.front()).tokens;
    }
    for (size_t index = 0; index < model_.sites.size(); ++index) {
      const Site& site = model_.sites[index];
      if (!site.stays_dense() && !site.is_looked_up && !survey_.calls[0].contains(index))
        return false;
    }
    return tokens >= kLeastTokens;
  }

  Survey finish() && {
    for (const auto& [index, reader] : bias_readers_) {
      // A site that is used bare keeps its bias exactly, so other code may go on reading it.
      Site& site = model_.sites[index];
      if (!survey_.facts[index].is_bare && !site.stays_dense()) {
        site.dense_reason = read_elsewhere(reader);
      }
    }
    for (size_t site = 0; residuals_ && site < model_.sites.size(); ++site) {
      survey_.facts[site].is_residual =
          residuals_->only_adds(site) && !model_.sites[site].is_stack();
    }
    for (size_t batch = 0; batch < std::min(survey_.calls.size(), model_.masks.size()); ++batch) {
      survey_.padding_kept |= !padding_left_out_ && model_.masks[batch].marks_padding();
    }
    survey_.is_partial = model_.ranks.any(survey_.calls.size() < model_.batch_count);
    Calls alike = survey_.calls.front();
    for (auto& entry : alike) entry.second.input.reset();
    survey_.calls.resize(model_.batch_count, alike);
    if (model_.ranks.size() > 1) merge_ranks(model_, survey_);
    for (const size_t site : survey_.order) {
      // A repeated site has several inputs, so two sites that follow it need not share one.
      std::optional<size_t>& first = survey_.facts[site].first_sibling;
      if (survey_.facts[first.value_or(site)].is_repeated) first = site;
      // Every rank must join in the same sums.
      if (model_.sites[site].is_looked_up) early_sums_.try_emplace(site);
    }
    if (!survey_.is_partial) survey_.early_inputs = moments_of(model_, std::move(early_sums_));
    return std::move(survey_);
  }

 private:
  /// Only at home does it show that other code reads a weight.
  bool sends_blocks() const override { return false; }

  at::Tensor call(const Use& use, const at::Tensor& input) override {
    const at::DisableRecordFunctionGuard unwatched;
    std::optional<size_t>& own_block = survey_.facts.at(use.site).block;
    own_block = called_.insert(use.site).second || own_block == block() ? block() : std::nullopt;
    if (use.kind->looks_up()) {
      model_.sites.at(use.site).is_looked_up = true;
      note_table(model_.sites[use.site].held.weight);
    }
    if (!use.kind->is_observed()) return call_dense(use, input);
    recording_fault([&] { note_call(use, input); });
    at::Tensor output = call_dense(use, input);
    if (residuals_) residuals_->after_site(use.site, input, output);
    return output;
  }

  void note_call(const Use& use, const at::Tensor& input) {
    Site& site = model_.sites.at(use.site);
    if (!site.stays_dense() && (input.layout() != at::kStrided || input.is_nested())) {
      site.dense_reason = "its input is sparse or nested";
    }
    if (input.is_nested()) return;
    const RowView rows = use.kind->input_rows(input);
    const int64_t features = site.is_stack()   ? input.size(-1)
                             : input.dim() > 0 ? rows.features()
                                               : -1;
    TORCH_CHECK_VALUE(features == site.in_features(), "quip: layer '", site.name,
                      "': the last dimension of the input must be ", site.in_features(),
                      ", got shape ", input.sizes(), " in batch ", model_.batch_numbers[batch_]);
    if (site.stays_dense()) return;

    const at::Tensor mask = model_.mask_for(batch_, use, rows);
    padding_left_out_ |= mask.defined() && !mask.all().item<bool>();
    const auto fingerprint = steady_fingerprint(model_, batch_, use, input);
    if (site.is_looked_up) model_.add_call(early_sums_[use.site], batch_, use, input);

    SiteFacts& facts = survey_.facts[use.site];
    if (!facts.first_sibling) survey_.order.push_back(use.site);
    Calls& calls = survey_.calls.back();
    facts.is_bare |= use.kind->is_bare();
    facts.is_repeated |= calls.contains(use.site);
    calls.emplace(use.site, Call{calls.size(), fingerprint, input.nbytes(), rows.tokens()});

    std::optional<InputIdentity> identity = InputIdentity::of(use, input);
    if (!identity || identity != last_input_) first_sibling_ = use.site;
    last_input_ = std::move(identity);
    note_first_sibling(facts, use.site, first_sibling_);
  }

  void note_table(const at::Tensor& table) {
    survey_.largest_table = std::max(survey_.largest_table, table.size(0));
  }

  void before_operator(const at::RecordFunction& op) {
    if (std::string_view(op.name()) == "aten::embedding")
      note_table(arguments(op).front().toTensor());
    if (residuals_) residuals_->before_operator(op);
    if (!model_.hides_reads) return;
    // Code that reads `layer->weight` for itself would break once the dense weight is gone.
    const at::Tensor written = written_by(op);
    for_each_tensor(arguments(op), [&](const at::Tensor& tensor) {
      if (!tensor.has_storage()) return;
      const auto [first, last] = by_storage_.equal_range(tensor.storage().unsafeGetStorageImpl());
      for (auto entry = first; entry != last; ++entry) {
        const size_t index = entry->second;
        Site& site = model_.sites[index];
        if (site.stays_dense() || !site.holds(tensor)) continue;
        if (tensor.is_same(written) || site.holds_in_weight(tensor)) {
          site.dense_reason = read_elsewhere(op.name());
        } else {
          bias_readers_.try_emplace(index, op.name());
        }
      }
    });
  }

  Model& model_;
  Survey survey_;
  std::optional<ResidualFinder> residuals_;
  std::map<size_t, rounding::Statistics> early_sums_;
  /// By site, the first operator that read its bias outside its calls.
  std::map<size_t, std::string> bias_readers_;
  /// The sites, by the storages of their weights and biases.
  std::unordered_multimap<const c10::StorageImpl*, size_t> by_storage_;
  std::set<size_t> called_;
  bool padding_left_out_ = false;
  size_t batch_ = 0;
  /// The input of the latest call, and the first site that was given it.
  std::optional<InputIdentity> last_input_;
  size_t first_sibling_ = 0;
};

/// Runs batch 0, and keeps the fingerprint of each site's first input.
class Fingerprinter : public Probe {
 public:
  using Probe::Probe;

  std::map<size_t, std::optional<Fingerprint>> found;

  at::Tensor call(const Use& use, const at::Tensor& input) override {
    if (use.kind->is_observed() && !model().sites[use.site].stays_dense())
      found.try_emplace(use.site, steady_fingerprint(model(), 0, use, input));
    return call_dense(use, input);
  }
};

}  // namespace

Fingerprint Fingerprint::of(const RowView& rows, const at::Tensor& mask) {
  const ExactMath exact;
  Fingerprint sum{0, 0};
  int64_t first = 0;
  for (const RowView& part : rows.parts()) {
    const at::Tensor values =
        as_float32(without_padding(part, float32_band(mask, first, first + part.tokens())));
    first += part.tokens();
    // A plain sum would be the same for every output of a layer norm.
    const at::Tensor direction = at::arange(values.size(1), values.options()).cos_();
    sum.norm = std::hypot(sum.norm, values.norm().item<double>());
    sum.projection += at::mv(values, direction).sum().item<double>();
  }
  return sum;
}

bool Fingerprint::matches(const Fingerprint& other, double tolerance) const {
  return std::abs(norm - other.norm) <= tolerance * norm &&
         std::abs(projection - other.projection) <= tolerance * norm;
}

Fingerprint checked_fingerprint(const Model& model, size_t batch, const Use& use,
                                const at::Tensor& input) {
  const RowView rows = use.kind->input_rows(input);
  const Fingerprint fingerprint = Fingerprint::of(rows, model.mask_for(batch, use, rows));
  TORCH_CHECK_VALUE(std::isfinite(fingerprint.norm), "quip: layer '", model.sites[use.site].name,
                    "': the input must be finite, got inf, NaN or a value whose square overflows "
                    "float32 in batch ",
                    model.batch_numbers[batch], " (counting from 0)");
  return fingerprint;
}

Survey survey(Model& model, bool finds_residuals, const ProgressCallback& progress,
              const std::function<void(const Survey&)>& after_first_batch) {
  Surveyor surveyor(model, finds_residuals);
  bool has_ended = false;
  for_each_batch(model, progress, [&](size_t batch) {
    if (has_ended) return;
    const Survey& so_far = surveyor.run_batch(batch);
    if (batch == 0 && after_first_batch) after_first_batch(so_far);
    has_ended = surveyor.has_seen_enough();
  });
  return std::move(surveyor).finish();
}

bool is_language_model(const Model& model, const Survey& survey) {
  const int64_t width = survey.result_width;
  // A hidden state can be as wide as a vocabulary, but then some layer takes it as its input.
  return std::min(width, survey.largest_table) >= kLeastVocabulary &&
         std::ranges::count(model.sites, width, &Site::out_features) > 0 &&
         std::ranges::count(model.sites, width, &Site::in_features) == 0;
}

std::string try_travel(Model& model, Survey& survey) {
  model.blocks.travel = true;
  Fingerprinter probe(model);
  try {
    probe.run(0);
  } catch (const std::exception& error) {
    if (is_lack_of_memory(error) || is_interrupt(error)) throw;
    model.blocks.travel = false;
    return without_prefix(first_line(message_of(error)));
  }
  // The device's arithmetic differs from the CPU's by more than a fingerprint allows.
  for (Calls& calls : survey.calls) {
    for (auto& entry : calls) entry.second.input.reset();
  }
  for (auto& [site, call] : survey.calls.front()) {
    if (probe.found.contains(site)) call.input = probe.found.at(site);
  }
  return {};
}

std::map<size_t, rounding::Moments> dense_inputs(const Model& model,
                                                 const std::vector<size_t>& sites,
                                                 const ProgressCallback& progress,
                                                 const TokenWeights& weights,
                                                 const rounding::Statistics& empty) {
  if (sites.empty()) return {};
  InputSummer summer(model, weights);
  for (const size_t site : sites) summer.sums.try_emplace(site, empty);
  for_each_batch(model, progress, [&](size_t batch) {
    summer.batch = batch;
    summer.run(batch);
  });
  return moments_of(model, std::move(summer.sums));
}

}  // namespace quip::model
