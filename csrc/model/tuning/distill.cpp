#include "model/tuning/distill.h"

#include <ATen/ATen.h>
#include <ATen/CPUGeneratorImpl.h>
#include <torch/optim/adam.h>

#include <algorithm>
#include <chrono>
#include <map>

#include "base/exact_math.h"
#include "base/heap.h"
#include "format/stack.h"
#include "model/tuning/student.h"
#include "model/tuning/written_tensors.h"
#include "ops/slots.h"
#include "rounding/fast_type.h"

namespace quip::model::tuning {
namespace {

/// How many times the held-out batches judge the model during tuning.
constexpr int kChecks = 8;
/// Adam's learning rate, relative to the size of what it moves. It falls linearly to zero. At four
/// times this, the noise of a batch outweighs what it teaches.
constexpr double kFirstRate = 1e-3;
/// The share of the tuning after which codes may move.
constexpr double kCodesFrom = 0.5;

/// Measures tuning against its limits in steps and seconds.
class TuningClock {
 public:
  explicit TuningClock(const TuningPlan& limits) : limits_(limits) {}

  /// From 0 to 1, by whichever limit is nearer.
  double share_used(int64_t steps) const {
    const auto share = [](auto part, const auto& limit) {
      if (!limit) return 0.0;
      return part < *limit ? static_cast<double>(part) / static_cast<double>(*limit) : 1.0;
    };
    return std::max(share(steps, limits_.steps), share(seconds(), limits_.seconds));
  }
  double seconds() const { return std::chrono::duration<double>(Clock::now() - start_).count(); }

 private:
  using Clock = std::chrono::steady_clock;
  TuningPlan limits_;
  Clock::time_point start_ = Clock::now();
};

/// The model with a StudentLayer in place of each state.
class Student : Probe {
 public:
  Student(const Model& model, const Plan& plan, const States& states) : Probe(model), plan_(plan) {
    for (size_t site = 0; site < states.size(); ++site) {
      const std::optional<LayerState>& state = states[site];
      if (!state) continue;
      // bfloat16 holds every level exactly, but is too coarse for the gradients that move codes.
      const at::Tensor dense = model.sites[site].outline();
      const bool is_narrow = dense.scalar_type() == at::kBFloat16 &&
                             rounding::is_fast_type(dense) && !plan[site].tunes_codes;
      const at::ScalarType type = is_narrow ? at::kBFloat16 : at::kFloat;
      std::vector<StudentLayer>& layers = layers_[site];
      if (format::is_stack(state->header)) {
        const format::StackHeader header(state->header);
        for (int64_t expert = 0; expert < header.count(); ++expert) {
          layers.emplace_back(format::expert_of(state->tensors, header, expert), type,
                              /*tunes_inputs=*/false);
        }
      } else {
        layers.emplace_back(*state, type);
      }
      for (const StudentLayer& layer : layers)
        std::ranges::copy(layer.adjustments(), std::back_inserter(adjustments_));
    }
    // Gradients are means over many tokens, and may be far below Adam's usual epsilon.
    adam_ =
        std::make_unique<torch::optim::Adam>(adjustments_, torch::optim::AdamOptions().eps(1e-14));
  }

  void learn(size_t batch, Objective& objective, double rate, bool with_codes) {
    std::vector<at::Tensor> leaves = adjustments_;
    std::vector<StudentLayer*> with_free_codes;
    for (auto& [site, layers] : layers_) {
      if (!with_codes || !plan_[site].tunes_codes) continue;
      for (StudentLayer& layer : layers) {
        leaves.push_back(layer.levels().requires_grad_());
        with_free_codes.push_back(&layer);
      }
    }
    const at::Tensor dense = objective.dense_output(batch);
    const WrittenTensors written;
    const at::Tensor output = run(batch, /*with_gradients=*/true);
    const std::vector<at::Tensor> gradients =
        objective.loss_gradient(batch, output, dense).backpropagate(leaves);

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
    States result(model().sites.size());
    for (const auto& [site, layers] : layers_) {
      std::vector<LayerState> own;
      std::ranges::transform(layers, std::back_inserter(own), &StudentLayer::state);
      result[site] = plan_[site].is_stack ? format::stack_of(own) : own[0];
    }
    return result;
  }

 private:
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
  std::unique_ptr<torch::optim::Adam> adam_;
};

}  // namespace

Tuning distill(const Model& model, const Plan& plan, const Job& job, Objective& objective,
               const std::vector<size_t>& held_out, States& states, Quality& quality) {
  const Options& options = job.options;
  const GradientsOn gradients_on;
  const TuningPlan limits = job.tuning.value_or(TuningPlan{.steps = 0});
  const TuningClock clock(limits);
  Tuning tuning{.loss_before = quality.loss};
  if (clock.share_used(0) == 1) return tuning;

  Student student(model, plan, states);
  at::Generator generator = at::detail::createCPUGenerator(options.seed());
  const auto batch_count = static_cast<int64_t>(model.batch_count + limits.own_batches);
  at::Tensor order;
  int checks = 0;
  for (double used = 0; used < 1;) {
    constexpr int64_t kPercent = 100;
    options.progress()({"tuning", static_cast<int64_t>(kPercent * used), kPercent,
                        c10::str("held-out loss ", static_cast<float>(quality.loss))});
    release_free_memory();
    const int64_t place = tuning.steps % batch_count;
    if (place == 0) order = at::randperm(batch_count, generator, at::dtype(at::kLong));
    student.learn(order[place].item<int64_t>(), objective, kFirstRate * (1 - used),
                  used >= kCodesFrom);

    used = clock.share_used(++tuning.steps);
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
  tuning.seconds = clock.seconds();
  return tuning;
}

}  // namespace quip::model::tuning
