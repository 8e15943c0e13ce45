#include "model/tuning/distill.h"

#include <ATen/ATen.h>
#include <ATen/CPUGeneratorImpl.h>
#include <torch/optim/adam.h>

#include <algorithm>
#include <chrono>
#include <limits>
#include <map>

#include "base/exact_math.h"
#include "model/tuning/student.h"

namespace quip::model::tuning {
namespace {

constexpr int64_t kDefaultSteps = 100;
/// How often the held-out batches are run.
constexpr int kChecks = 8;
/// Adam's first step for scales and biases, relative to their size. It falls to zero.
constexpr double kFirstRate = 1.5e-3;
/// The share of the budget after which codes may move.
constexpr double kCodesFrom = 0.5;

/// How much of a budget of steps or seconds is used up.
class Budget {
 public:
  explicit Budget(const Options& options)
      : seconds_(options.tune_seconds()),
        steps_(seconds_ ? options.tune_steps() : options.tune_steps().value_or(kDefaultSteps)) {}

  /// From 0 to 1.
  double used(int64_t steps) const {
    const auto share = [](double part, double whole) { return part < whole ? part / whole : 1; };
    return std::max(steps_ ? share(static_cast<double>(steps), static_cast<double>(*steps_)) : 0,
                    seconds_ ? share(elapsed(), *seconds_) : 0);
  }
  double expected_seconds(double step_seconds) const {
    constexpr double kNoLimit = std::numeric_limits<double>::infinity();
    return std::min(seconds_.value_or(kNoLimit),
                    steps_ ? static_cast<double>(*steps_) * step_seconds : kNoLimit);
  }
  double elapsed() const { return std::chrono::duration<double>(Clock::now() - start_).count(); }

 private:
  using Clock = std::chrono::steady_clock;
  std::optional<double> seconds_;
  std::optional<int64_t> steps_;
  Clock::time_point start_ = Clock::now();
};

/// The model with a StudentLayer in place of each state.
class Student : Probe {
 public:
  Student(const Model& model, const States& states) : model_(model) {
    for (size_t site = 0; site < states.size(); ++site) {
      const std::optional<LayerState>& state = states[site];
      if (!state) continue;
      const StudentLayer& layer = layers_.emplace(site, *state).first->second;
      for (const at::Tensor& adjustment : layer.adjustments()) adjustments_.push_back(adjustment);
    }
    // Gradients are means over many tokens, and may be far below Adam's usual epsilon.
    adam_ =
        std::make_unique<torch::optim::Adam>(adjustments_, torch::optim::AdamOptions().eps(1e-14));
  }

  void learn(size_t batch, Objective& objective, double rate, bool with_codes) {
    std::vector<at::Tensor> leaves = adjustments_;
    std::vector<StudentLayer*> with_free_codes;
    for (auto& [site, layer] : layers_) {
      // Most rows of an embedding are seen too seldom to tell.
      if (!with_codes || model_.sites[site].tied) continue;
      leaves.push_back(layer.levels().requires_grad_());
      with_free_codes.push_back(&layer);
    }
    const at::Tensor dense = objective.dense_output(batch);
    const at::Tensor output = run(model_, batch, /*with_gradients=*/true);
    const std::vector<at::Tensor> gradients =
        objective.descent(batch, output, dense).backpropagate(leaves);

    const ExactMath exact;
    const auto overflowed = [](const at::Tensor& gradient) {
      return gradient.defined() && !all_finite(gradient);
    };
    if (std::ranges::any_of(gradients, overflowed)) return;
    auto gradient = gradients.begin();
    for (const at::Tensor& adjustment : adjustments_) adjustment.mutable_grad() = *gradient++;
    adam_->param_groups().front().options().set_lr(rate);
    adam_->step();
    for (StudentLayer* layer : with_free_codes) {
      if (gradient->defined()) layer->step_codes(*gradient);
      ++gradient;
    }
  }

  States states() const {
    States result(model_.sites.size());
    for (const auto& [site, layer] : layers_) result[site] = layer.state();
    return result;
  }

 private:
  at::Tensor linear(size_t site, const at::Tensor& input) override {
    return layers_.contains(site) ? layers_.at(site).linear(input)
                                  : model_.sites.at(site).linear(input);
  }

  at::Tensor embedding(size_t site, const at::Tensor& indices) override {
    const Site& dense = model_.sites.at(site);
    if (!layers_.contains(site)) return dense.embedding(indices);
    return layers_.at(site).embedding(indices).to(dense.weight.scalar_type());
  }

  const Model& model_;
  std::map<size_t, StudentLayer> layers_;
  std::vector<at::Tensor> adjustments_;
  std::unique_ptr<torch::optim::Adam> adam_;
};

}  // namespace

double expected_seconds(const Options& options, double step_seconds) {
  return Budget(options).expected_seconds(step_seconds);
}

Tuning distill(const Model& model, Objective& objective, const std::vector<size_t>& held_out,
               const Options& options, States& states, Quality& quality) {
  const GradientsOn gradients_on;
  const Budget budget(options);
  Tuning tuning{.loss_before = quality.loss};
  if (budget.used(0) == 1) return tuning;

  Student student(model, states);
  at::Generator generator = at::detail::createCPUGenerator(options.seed());
  const auto batch_count = static_cast<int64_t>(model.batch_count);
  at::Tensor order;
  int checks = 0;
  for (double used = 0; used < 1;) {
    constexpr int64_t kPercent = 100;
    options.progress()({"tuning", static_cast<int64_t>(kPercent * used), kPercent,
                        c10::str("held-out loss ", static_cast<float>(quality.loss))});
    const int64_t place = tuning.steps % batch_count;
    if (place == 0) order = at::randperm(batch_count, generator, at::dtype(at::kLong));
    student.learn(order[place].item<int64_t>(), objective, kFirstRate * (1 - used),
                  used >= kCodesFrom && options.tune_codes().value_or(true));

    used = budget.used(++tuning.steps);
    if (static_cast<int>(used * kChecks) > checks) {
      checks = static_cast<int>(used * kChecks);
      States candidate = student.states();
      const Quality found = objective.judge(candidate, held_out);
      if (found.loss < quality.loss) {
        states = std::move(candidate);
        quality = found;
        tuning.kept_step = tuning.steps;
      }
    }
    if (used == 1) options.progress()({"tuning", kPercent, kPercent, {}});
  }
  tuning.seconds = budget.elapsed();
  return tuning;
}

}  // namespace quip::model::tuning
