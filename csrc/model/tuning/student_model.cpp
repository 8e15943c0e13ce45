#include "model/tuning/student_model.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <cmath>

#include "base/exact_math.h"
#include "format/stack.h"
#include "model/tuning/written_tensors.h"
#include "ops/slots.h"

namespace quip::model::tuning {
namespace {

/// One vector on the CPU, since a model may lie on several devices.
at::Tensor joined(const std::vector<at::Tensor>& parts) {
  std::vector<at::Tensor> flat = {at::empty({0}, at::dtype(at::kFloat))};
  for (const at::Tensor& part : parts) flat.push_back(part.detach().flatten().cpu());
  return at::cat(flat);
}

void divide_among(const std::vector<at::Tensor>& parts, const at::Tensor& vector) {
  int64_t first = 0;
  for (const at::Tensor& part : parts) {
    part.detach().copy_(vector.narrow(0, first, part.numel()).view_as(part));
    first += part.numel();
  }
}

}  // namespace

Student::Student(const Model& model, const Plan& plan, const States& states)
    : Probe(model), plan_(plan) {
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

format::Tensors Student::memory() const {
  return {{"adjustments", joined(adjustments_)},
          {"spreads", joined(spreads())},
          {"means", means_},
          {"squares", squares_}};
}

void Student::recall(const format::Tensors& memory) {
  divide_among(adjustments_, memory.at("adjustments"));
  divide_among(spreads(), memory.at("spreads"));
  divide_among({means_}, memory.at("means"));
  divide_among({squares_}, memory.at("squares"));
}

void Student::learn(const Variation& inputs, Teacher& teacher, int64_t step, double rate,
                    bool with_codes) {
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
    inputs_ = inputs;
    return run(inputs.batch(), /*with_gradients=*/true);
  };
  std::vector<at::Tensor> gradients = teacher.gradient(inputs, result).backpropagate(leaves);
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
  divide_among(adjustments_, joined(adjustments_).sub_(adam_step(all, step), rate));
  for (StudentLayer* layer : with_free_codes) {
    if (gradient->defined()) layer->step_codes(*gradient);
    ++gradient;
  }
}

States Student::states() const {
  States result(model().sites.size());
  for (const auto& [site, layers] : layers_) {
    std::vector<LayerState> own;
    std::ranges::transform(layers, std::back_inserter(own), &StudentLayer::state);
    result[site] = plan_[site].is_stack ? format::stack_of(own) : own[0];
  }
  return result;
}

std::vector<at::Tensor> Student::spreads() const {
  std::vector<at::Tensor> all;
  for (const auto& [site, layers] : layers_) {
    std::ranges::transform(layers, std::back_inserter(all), &StudentLayer::spread);
  }
  return all;
}

at::Tensor Student::adam_step(const at::Tensor& gradient, int64_t step) {
  constexpr double kMeanMemory = 0.9;
  constexpr double kSquareMemory = 0.999;
  means_.lerp_(gradient, 1 - kMeanMemory);
  squares_.lerp_(gradient.square(), 1 - kSquareMemory);
  // Gradients are means over many tokens, and may be far below Adam's usual epsilon.
  const at::Tensor sizes = (squares_ / (1 - std::pow(kSquareMemory, step))).sqrt_().add_(1e-14);
  return means_ / (sizes * (1 - std::pow(kMeanMemory, step)));
}

at::Tensor Student::call(const Use& use, const at::Tensor& given) {
  const at::Tensor input = inputs_ ? inputs_->input_of(use, given) : given;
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

}  // namespace quip::model::tuning
