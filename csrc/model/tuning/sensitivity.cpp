#include "model/tuning/sensitivity.h"

#include <ATen/ATen.h>
#include <ATen/CPUGeneratorImpl.h>

#include <algorithm>
#include <functional>
#include <numeric>

#include "base/exact_math.h"
#include "base/message.h"
#include "rounding/statistics.h"

namespace quip::model::tuning {
namespace {

/// Runs the dense model, and finds the gradient at each call of a site. It taps a call by adding a
/// zero that requires a gradient to the call's output.
class Taps : Probe {
 public:
  /// `gradient` has a row per token.
  using OnGradient = std::function<void(size_t site, const at::Tensor& gradient)>;

  /// Without `states`, it finds the gradient at the outputs of each site that may be quantized.
  /// With them, it finds the slope along each quantized site's error, one number per token.
  explicit Taps(const Model& model, const States* states = nullptr)
      : Probe(model, states), along_error_(states != nullptr) {}

  void backpropagate(size_t batch, const Objective& objective, at::Generator& generator,
                     const OnGradient& on_gradient) {
    const GradientsOn gradients_on;
    uses_.clear();
    zeros_.clear();
    const at::Tensor output = run(batch, /*with_gradients=*/true);
    const std::vector<at::Tensor> gradients =
        objective.curvature_sample(batch, output, generator).backpropagate(zeros_);
    const ExactMath exact;
    for (size_t tap = 0; tap < gradients.size(); ++tap) {
      if (!gradients[tap].defined()) continue;
      on_gradient(uses_[tap].site, model().output_tokens(batch, uses_[tap], gradients[tap]));
    }
  }

 private:
  at::Tensor call(const Use& use, const at::Tensor& input) override {
    at::Tensor dense = call_dense(use, input);
    if (along_error_ ? !has_state(use.site) : model().sites[use.site].stays_dense()) return dense;
    at::DimVector sizes(dense.sizes());
    if (along_error_) sizes[use.kind->feature_dim(dense)] = 1;
    uses_.push_back(use);
    const at::Tensor& zero =
        zeros_.emplace_back(at::zeros({}, dense.options()).expand(sizes).requires_grad_());
    if (!along_error_) return dense + zero;
    const at::Tensor error = Probe::call(use, input.detach()) - dense.detach();
    return dense + zero * error.nan_to_num_(0);
  }

  bool along_error_;
  std::vector<Use> uses_;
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
  at::Generator generator = at::detail::createCPUGenerator(0);
  bool found = false;
  std::string cause = "the result does not depend on them, or is detached or made under no_grad";
  try {
    Taps(model).backpropagate(0, objective, generator, [&](size_t, const at::Tensor& gradient) {
      found = found || gradient.ne(0).any().item<bool>();
    });
  } catch (const c10::ValueError&) {
    throw;
  } catch (const c10::Error& error) {
    if (is_lack_of_memory(error)) throw;
    cause = first_line(message_of(error));
  }
  TORCH_CHECK_VALUE(found,
                    "quip: recipe 'best' and size budgets must have a gradient from the forward's "
                    "result to its linear layers, got none: ",
                    cause);
}

std::vector<at::Tensor> output_hessians(const Model& model, const Plan& plan,
                                        const Objective& objective, const Options& options) {
  Taps taps(model);
  std::vector<size_t> batches(model.batch_count);
  std::iota(batches.begin(), batches.end(), 0);

  std::vector<rounding::Statistics> sums(model.sites.size());
  backpropagate_all(taps, objective, batches, options, [&](size_t site, const at::Tensor& rows) {
    if (plan[site].is_two_sided) sums[site].add(rows);
  });
  std::vector<at::Tensor> hessians(sums.size());
  for (size_t site = 0; site < sums.size(); ++site) {
    if (sums[site].tokens() > 1) hessians[site] = std::move(sums[site]).finish().covariance;
  }
  return hessians;
}

std::vector<double> costs(const Model& model, const Objective& objective, const States& states,
                          const std::vector<size_t>& batches, const Options& options) {
  Taps taps(model, &states);
  std::vector<double> sums(states.size());
  backpropagate_all(taps, objective, batches, options, [&](size_t site, const at::Tensor& slopes) {
    sums[site] += slopes.square().sum().item<double>() / (2 * static_cast<double>(batches.size()));
  });
  return sums;
}

}  // namespace quip::model::tuning
