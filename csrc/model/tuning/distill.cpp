#include "model/tuning/distill.h"

#include <ATen/ATen.h>
#include <ATen/CPUGeneratorImpl.h>

#include <algorithm>
#include <chrono>
#include <cmath>
#include <map>

#include "base/exact_math.h"
#include "base/heap.h"
#include "format/stack.h"
#include "model/tuning/student.h"
#include "model/tuning/teacher.h"
#include "model/tuning/written_tensors.h"
#include "ops/slots.h"

namespace quip::model::tuning {
namespace {

/// How many times the held-out batches judge the model during tuning.
constexpr int kChecks = 8;
/// A work folder gets the progress at each of those, and at least so often.
constexpr double kSecondsBetweenSaves = 120;
/// Adam's learning rate, relative to the size of what it moves. It falls linearly to zero. At four
/// times this, the noise of a batch outweighs what it teaches.
constexpr double kFirstRate = 1e-3;
/// The share of the tuning after which codes may move.
constexpr double kCodesFrom = 0.5;

/// Measures tuning against its limits in steps and seconds.
class TuningClock {
 public:
  TuningClock(const TuningPlan& limits, double spent) : limits_(limits), spent_(spent) {}

  /// From 0 to 1, by whichever limit is nearer.
  double share_used(int64_t steps) const {
    const auto share = [](auto part, const auto& limit) {
      if (!limit) return 0.0;
      return part < *limit ? static_cast<double>(part) / static_cast<double>(*limit) : 1.0;
    };
    return std::max(share(steps, limits_.steps), share(seconds(), limits_.seconds));
  }
  double seconds() const {
    return spent_ + std::chrono::duration<double>(Clock::now() - start_).count();
  }

 private:
  using Clock = std::chrono::steady_clock;
  TuningPlan limits_;
  double spent_;  // before the job was stopped
  Clock::time_point start_ = Clock::now();
};

/// One vector on the CPU, since a model may lie on several devices.
at::Tensor joined(const std::vector<at::Tensor>& parts) {
  std::vector<at::Tensor> flat = {at::empty({0}, at::dtype(at::kFloat))};
  for (const at::Tensor& part : parts) flat.push_back(part.detach().flatten().cpu());
  return at::cat(flat);
}

void fill(const std::vector<at::Tensor>& parts, const at::Tensor& vector) {
  int64_t first = 0;
  for (const at::Tensor& part : parts) {
    part.detach().copy_(vector.narrow(0, first, part.numel()).view_as(part));
    first += part.numel();
  }
}

/// The model with a StudentLayer in place of each state.
class Student : Probe {
 public:
  Student(const Model& model, const Plan& plan, const States& states) : Probe(model), plan_(plan) {
    for (size_t site = 0; site < states.size(); ++site) {
      const std::optional<LayerState>& state = states[site];
      if (!state) continue;
      std::vector<StudentLayer>& layers = layers_[site];
      if (format::is_stack(state->header)) {
        const format::StackHeader header(state->header);
        for (int64_t expert = 0; expert < header.count(); ++expert) {
          layers.emplace_back(format::expert_of(state->tensors, header, expert),
                              /*tunes_codes=*/false,
                              /*tunes_inputs=*/false);
        }
      } else {
        layers.emplace_back(*state, plan[site].tunes_codes);
      }
      for (const StudentLayer& layer : layers)
        std::ranges::copy(layer.adjustments(), std::back_inserter(adjustments_));
    }
    means_ = at::zeros_like(joined(adjustments_));
    squares_ = at::zeros_like(means_);
  }

  /// All that has been learnt, but for the codes.
  format::Tensors memory() const {
    return {{"adjustments", joined(adjustments_)},
            {"spreads", joined(spreads())},
            {"means", means_.cpu()},
            {"squares", squares_.cpu()}};
  }

  void recall(const format::Tensors& memory) {
    fill(adjustments_, memory.at("adjustments"));
    fill(spreads(), memory.at("spreads"));
    fill({means_}, memory.at("means"));
    fill({squares_}, memory.at("squares"));
  }

  /// `step` counts from 1.
  void learn(size_t batch, Teacher& teacher, int64_t step, double rate, bool with_codes) {
    std::vector<at::Tensor> leaves = adjustments_;
    std::vector<StudentLayer*> with_free_codes;
    for (auto& [site, layers] : layers_) {
      if (!with_codes || !plan_[site].tunes_codes) continue;
      for (StudentLayer& layer : layers) {
        leaves.push_back(layer.levels().requires_grad_());
        with_free_codes.push_back(&layer);
      }
    }
    std::optional<WrittenTensors> written;
    const auto result = [&] {
      written.emplace();
      return run(batch, /*with_gradients=*/true);
    };
    std::vector<at::Tensor> gradients = teacher.gradient(batch, result).backpropagate(leaves);
    written.reset();

    const ExactMath exact;
    auto gradient = gradients.begin();
    std::vector<at::Tensor> at_adjustments;
    for (const at::Tensor& own : adjustments_) {
      at_adjustments.push_back(gradient->defined() ? *gradient : at::zeros_like(own));
      ++gradient;
    }
    const at::Tensor all = joined(at_adjustments);
    if (!all_finite(all)) return;
    fill(adjustments_, joined(adjustments_).sub_(adam_step(all, step), rate));
    for (StudentLayer* layer : with_free_codes) {
      if (gradient->defined()) layer->step_codes(*gradient);
      ++gradient;
    }
  }

  States states() const {
    States result(model().sites.size());
    for (const auto& [site, layers] : layers_) {
      std::vector<LayerState> own;
      std::ranges::transform(layers, std::back_inserter(own), &StudentLayer::state);
      result[site] = plan_[site].is_stack ? format::stack_of(own) : own[0];
    }
    return result;
  }

 private:
  std::vector<at::Tensor> spreads() const {
    std::vector<at::Tensor> all;
    for (const auto& [site, layers] : layers_) {
      std::ranges::transform(layers, std::back_inserter(all), &StudentLayer::spread);
    }
    return all;
  }

  at::Tensor adam_step(const at::Tensor& gradient, int64_t step) {
    constexpr double kMeanMemory = 0.9;
    constexpr double kSquareMemory = 0.999;
    means_.lerp_(gradient, 1 - kMeanMemory);
    squares_.lerp_(gradient.square(), 1 - kSquareMemory);
    // Gradients are means over many tokens, and may be far below Adam's usual epsilon.
    const at::Tensor sizes = (squares_ / (1 - std::pow(kSquareMemory, step))).sqrt_().add_(1e-14);
    return means_ / (sizes * (1 - std::pow(kMeanMemory, step)));
  }

  at::Tensor call(const Use& use, const at::Tensor& input) override {
    if (!layers_.contains(use.site)) return call_dense(use, input);
    std::vector<StudentLayer>& layers = layers_.at(use.site);
    const Site& site = model().sites[use.site];
    const at::ScalarType type = site.held.weight.scalar_type();
    return use.kind->run_quantized(
        {[&](const at::Tensor& rows) { return layers[0].linear(rows); },
         [&](const at::Tensor& indices) { return layers[0].embedding(indices).to(type); },
         [&](const at::Tensor& rows, const at::Tensor& experts) {
           return ops::experts_in_turn(
               rows, experts, site.matrices(), site.out_features(),
               [&](int64_t expert, const at::Tensor& own) { return layers[expert].linear(own); });
         }},
        input);
  }

  const Plan& plan_;
  /// A stack has one for each expert.
  std::map<size_t, std::vector<StudentLayer>> layers_;
  std::vector<at::Tensor> adjustments_;
  at::Tensor means_;  // of the joined gradients, and of their squares
  at::Tensor squares_;
};

/// A tuning as a work folder keeps it.
class SavedTuning {
 public:
  /// Moved codes are not kept, and other limits or batches would have taken other steps.
  SavedTuning(const WorkFolder* folder, const TuningPlan& limits, int64_t batches)
      : folder_(limits.moves_codes ? nullptr : folder),
        job_(doubles({static_cast<double>(limits.steps.value_or(-1)), limits.seconds.value_or(-1),
                      static_cast<double>(batches)})) {}

  /// Gives the student its best adjustments, calls `at_best`, and then gives it its latest.
  void resume(Student& student, Tuning& tuning, const std::function<void()>& at_best) const {
    const auto found = folder_ != nullptr ? folder_->read_tensors(kKey) : std::nullopt;
    if (!found || !found->at("job").equal(job_)) return;
    const at::Tensor progress = found->at("progress");
    tuning.steps = progress[0].item<int64_t>();
    tuning.kept_step = progress[1].item<int64_t>();
    tuning.seconds = progress[2].item<double>();
    format::Tensors best = *found;
    best["adjustments"] = found->at("best");
    student.recall(best);
    at_best();
    student.recall(*found);
  }

  void save(const Student& student, const at::Tensor& best, const Tuning& tuning) const {
    if (folder_ == nullptr) return;
    format::Tensors all = student.memory();
    all["job"] = job_;
    all["best"] = best;
    all["progress"] = doubles(
        {static_cast<double>(tuning.steps), static_cast<double>(tuning.kept_step), tuning.seconds});
    folder_->write_tensors(kKey, all);
  }

 private:
  static constexpr const char* kKey = "tuning";

  static at::Tensor doubles(const std::vector<double>& values) {
    return at::tensor(values, at::dtype(at::kDouble));
  }

  const WorkFolder* folder_;
  at::Tensor job_;
};

/// Each round takes all batches, in an order of its own.
size_t batch_at(int64_t step, int64_t batches, uint64_t seed) {
  at::Generator generator = at::detail::createCPUGenerator(seed + step / batches);
  return at::randperm(batches, generator, at::dtype(at::kLong))[step % batches].item<int64_t>();
}

}  // namespace

Tuning distill(const Model& model, const Plan& plan, const Job& job, Objective& objective,
               const std::vector<size_t>& held_out, const WorkFolder* folder, States& states,
               Quality& quality) {
  const Options& options = job.options;
  const GradientsOn gradients_on;
  const TuningPlan limits = job.tuning.value_or(TuningPlan{.steps = 0});
  Tuning tuning{.loss_before = quality.loss};
  if (TuningClock(limits, 0).share_used(0) == 1) return tuning;

  const auto batches = static_cast<int64_t>(model.batch_count + limits.own_batches);
  Teacher teacher(model, objective, /*repeats=*/limits.steps.value_or(INT64_MAX) > batches);
  Student student(model, plan, states);
  at::Tensor best = student.memory().at("adjustments");
  const auto keep_if_better = [&] {
    States candidate = student.states();
    const Quality found = objective.judge(candidate, held_out);
    if (!(found.loss < quality.loss)) return false;
    states = std::move(candidate);
    quality = found;
    best = student.memory().at("adjustments");
    return true;
  };
  const SavedTuning saved(folder, limits, batches);
  saved.resume(student, tuning, [&] {
    if (tuning.kept_step > 0 && !keep_if_better()) tuning.kept_step = 0;
  });

  const TuningClock clock(limits, tuning.seconds);
  constexpr int64_t kPercent = 100;
  for (double used = clock.share_used(tuning.steps); used < 1;) {
    options.progress()({"tuning", static_cast<int64_t>(kPercent * used), kPercent,
                        c10::str("held-out loss ", static_cast<float>(quality.loss))});
    release_free_memory();
    const size_t batch = batch_at(tuning.steps++, batches, options.seed());
    student.learn(batch, teacher, tuning.steps, kFirstRate * (1 - used), used >= kCodesFrom);

    const double before = std::exchange(used, clock.share_used(tuning.steps));
    const bool is_check = static_cast<int>(used * kChecks) > static_cast<int>(before * kChecks);
    if (is_check && keep_if_better()) tuning.kept_step = tuning.steps;
    if (is_check || clock.seconds() > tuning.seconds + kSecondsBetweenSaves) {
      tuning.seconds = clock.seconds();
      saved.save(student, best, tuning);
    }
  }
  options.progress()({"tuning", kPercent, kPercent, {}});
  return tuning;
}

}  // namespace quip::model::tuning
