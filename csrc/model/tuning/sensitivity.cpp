#include "model/tuning/sensitivity.h"

#include <ATen/ATen.h>
#include <ATen/CPUGeneratorImpl.h>

#include <algorithm>
#include <functional>
#include <numeric>

#include "base/exact_math.h"
#include "base/message.h"
#include "model/sites/plan.h"
#include "rounding/statistics.h"

namespace quip::model::tuning {
namespace {

/// Runs the dense model, and finds the gradient at each call of a site.
class Taps : StateProbe {
 public:
  using OnGradient = std::function<void(size_t site, const at::Tensor& gradient)>;

  /// For a site with a state, the gradient is that along its error, one number a token. For the
  /// rest it is that at the outputs, if `all_sites` is set.
  Taps(const Model& model, const States& states, bool all_sites)
      : StateProbe(model, states), model_(model), states_(states), all_sites_(all_sites) {}

  void backpropagate(size_t batch, const Objective& objective, at::Generator& generator,
                     const OnGradient& on_gradient) {
    const GradientsOn gradients_on;
    sites_.clear();
    zeros_.clear();
    const at::Tensor output = run(model_, batch, /*with_gradients=*/true);
    const std::vector<at::Tensor> gradients =
        objective.curvature_sample(batch, output, generator).backpropagate(zeros_);
    const ExactMath exact;
    for (size_t call = 0; call < gradients.size(); ++call) {
      if (!gradients[call].defined()) continue;
      on_gradient(sites_[call], model_.tokens(batch, gradients[call]));
    }
  }

 private:
  at::Tensor linear(size_t site, const at::Tensor& input) override {
    return tap(site, model_.sites.at(site).linear(input),
               [&] { return StateProbe::linear(site, input.detach()); });
  }

  at::Tensor embedding(size_t site, const at::Tensor& indices) override {
    return tap(site, model_.sites.at(site).embedding(indices),
               [&] { return StateProbe::embedding(site, indices); });
  }

  at::Tensor tap(size_t site, const at::Tensor& dense, const std::function<at::Tensor()>& rounded) {
    const bool along_error = states_[site].has_value();
    if (!along_error && !(all_sites_ && model_.sites[site].dense_reason.empty())) return dense;
    at::DimVector sizes(dense.sizes());
    if (along_error) sizes.back() = 1;
    sites_.push_back(site);
    const at::Tensor& zero =
        zeros_.emplace_back(at::zeros({}, dense.options()).expand(sizes).requires_grad_());
    return dense + (along_error ? zero * (rounded() - dense.detach()).nan_to_num_(0) : zero);
  }

  const Model& model_;
  const States& states_;
  bool all_sites_;
  std::vector<size_t> sites_;
  std::vector<at::Tensor> zeros_;
};

void backpropagate_all(Taps& taps, const Objective& objective, const std::vector<size_t>& batches,
                       const Options& options, const Taps::OnGradient& on_gradient) {
  at::Generator generator = at::detail::createCPUGenerator(options.seed());
  const auto total = static_cast<int64_t>(batches.size());
  for (int64_t done = 0; done <= total; ++done) {
    options.progress()({"gradients", done, total, {}});
    if (done < total) taps.backpropagate(batches[done], objective, generator, on_gradient);
  }
}

}  // namespace

void require_gradient(const Model& model, const Objective& objective) {
  const States none(model.sites.size());
  at::Generator generator = at::detail::createCPUGenerator(0);
  bool found = false;
  std::string cause = "the result does not depend on them, or is detached or made under no_grad";
  try {
    Taps(model, none, /*all_sites=*/true)
        .backpropagate(0, objective, generator, [&](size_t, const at::Tensor& gradient) {
          found = found || gradient.ne(0).any().item<bool>();
        });
  } catch (const c10::ValueError&) {
    throw;
  } catch (const c10::Error& error) {
    cause = first_line(message_of(error));
  }
  TORCH_CHECK_VALUE(found,
                    "quip: recipe 'best' and size budgets must have a gradient from the forward's "
                    "result to its linear layers, got none: ",
                    cause);
}

std::vector<at::Tensor> output_hessians(const Model& model, const std::vector<size_t>& order,
                                        const Objective& objective, const Options& options) {
  // All are held at once, and one of this width takes 1 GiB.
  constexpr int64_t kMostOutputs = 16384;
  const States none(model.sites.size());
  Taps taps(model, none, /*all_sites=*/true);
  std::vector<size_t> batches(model.batch_count);
  std::iota(batches.begin(), batches.end(), 0);

  std::vector<rounding::Statistics> sums(model.sites.size());
  backpropagate_all(taps, objective, batches, options, [&](size_t site, const at::Tensor& rows) {
    // A class that the batches lack would seem not to matter, and be handed the others' error.
    if (!is_head(model.sites, site, order) && rows.size(1) <= kMostOutputs) sums[site].add(rows);
  });
  std::vector<at::Tensor> hessians(sums.size());
  for (size_t site = 0; site < sums.size(); ++site) {
    if (sums[site].tokens() > 1) hessians[site] = std::move(sums[site]).finish().covariance;
  }
  return hessians;
}

std::vector<double> costs(const Model& model, const Objective& objective, const States& states,
                          const std::vector<size_t>& batches, const Options& options) {
  Taps taps(model, states, /*all_sites=*/false);
  std::vector<double> sums(states.size());
  backpropagate_all(taps, objective, batches, options, [&](size_t site, const at::Tensor& slopes) {
    sums[site] += slopes.square().sum().item<double>() / (2 * static_cast<double>(batches.size()));
  });
  return sums;
}

}  // namespace quip::model::tuning
