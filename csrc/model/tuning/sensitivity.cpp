#include "model/tuning/sensitivity.h"

#include <ATen/ATen.h>
#include <ATen/CPUGeneratorImpl.h>

#include <algorithm>
#include <cmath>
#include <functional>
#include <memory>
#include <mutex>
#include <numeric>

#include "base/exact_math.h"
#include "base/heap.h"
#include "base/message.h"
#include "model/tuning/written_tensors.h"
#include "rounding/statistics.h"

namespace quip::model::tuning {
namespace {

/// A call of a site, as the backward pass comes to it.
struct Tap {
  size_t batch;
  Use use;
  /// Defined for a look-up.
  at::Tensor indices;
};

/// Runs the dense model, and finds the gradient at each call of a site. It taps a call by adding a
/// zero that requires a gradient to the call's output.
class Taps : Probe {
 public:
  /// `gradient` has a row per token. It may be overwritten, and is dropped afterwards, so that few
  /// are in memory at once.
  using OnGradient = std::function<void(const Tap& tap, const at::Tensor& gradient)>;

  /// Without `states`, it finds the gradient at the outputs of each site that may be quantized.
  /// With them, it finds the slope along each quantized site's error, one number per token.
  Taps(const Model& model, OnGradient on_gradient, const States* states = nullptr)
      : Probe(model, states),
        on_gradient_(std::move(on_gradient)),
        along_error_(states != nullptr) {}

  void backpropagate(size_t batch, const Objective& objective, at::Generator& generator) {
    const GradientsOn gradients_on;
    const WrittenTensors written;
    batch_ = batch;
    zeros_.clear();
    const at::Tensor output = run(batch, /*with_gradients=*/true);
    objective.curvature_sample(batch, output, generator).backpropagate(zeros_);
  }

 private:
  at::Tensor call(const Use& use, const at::Tensor& input) override {
    const Site& site = model().sites[use.site];
    // Autograd would keep the input for the gradient of a weight that requires one.
    DenseMatrix matrix = site.fetch();
    matrix.weight = matrix.weight.detach();
    at::Tensor dense = use.kind->run_dense(matrix, input);
    if ((along_error_ ? !has_state(use.site) : site.stays_dense()) || !at::GradMode::is_enabled())
      return dense;

    at::DimVector sizes(dense.sizes());
    if (along_error_) sizes[use.kind->feature_dim(dense)] = 1;
    const at::Tensor zero =
        zeros_.emplace_back(at::zeros({}, dense.options()).requires_grad_()).expand(sizes);
    const Tap tap{batch_, use, use.kind->looks_up() ? input : at::Tensor()};
    // A forward that keeps a tensor keeps this hook too, perhaps for longer than the taps live.
    zero.register_hook([this, tap, alive = std::weak_ptr(mutex_)](const at::Tensor& gradient) {
      if (alive.expired() || !gradient.defined()) return;
      const ExactMath exact;
      // A model on several devices has a backward thread for each.
      const std::lock_guard lock(*mutex_);
      on_gradient_(tap,
                   model().output_tokens(tap.batch, tap.use, OutputGradient::unscaled(gradient)));
    });
    if (!along_error_) return dense + zero;
    const at::Tensor error = Probe::call(use, input.detach()) - dense.detach();
    return dense + zero * error.nan_to_num_(0);
  }

  OnGradient on_gradient_;
  bool along_error_;
  size_t batch_ = 0;
  std::vector<at::Tensor> zeros_;
  std::shared_ptr<std::mutex> mutex_ = std::make_shared<std::mutex>();
};

void accumulate(at::Tensor& sum, const at::Tensor& term) {
  sum = sum.defined() ? sum.add_(term) : term;
}

/// Token weights that keep a few huge gradients from making up a whole covariance.
at::Tensor tempering(const at::Tensor& gradient) {
  const at::Tensor squares = gradient.norm(2, 1).square_();
  return (squares / squares.mean()).nan_to_num_(0).add_(0.1).rsqrt_();
}

void backpropagate_all(Taps& taps, const Objective& objective, const std::vector<size_t>& batches,
                       const Options& options) {
  at::Generator generator = at::detail::createCPUGenerator(options.seed());
  const auto total = static_cast<int64_t>(batches.size());
  for (int64_t done = 0; done <= total; ++done) {
    options.progress()({"gradients", done, total, {}});
    release_free_memory();
    if (done < total) taps.backpropagate(batches[done], objective, generator);
  }
}

}  // namespace

void require_gradient(const Model& model, const Objective& objective) {
  at::Generator generator = at::detail::createCPUGenerator(0);
  bool found = false;
  std::string cause =
      "the result does not depend on them, or is detached or made under no_grad, or "
      "its gradient is not finite";
  try {
    Taps(model, [&](const Tap&, const at::Tensor& gradient) {
      found = found || (all_finite(gradient) && gradient.ne(0).any().item<bool>());
    }).backpropagate(0, objective, generator);
  } catch (const c10::ValueError&) {
    throw;
  } catch (const c10::Error& error) {
    if (is_lack_of_memory(error)) throw;
    cause = first_line(message_of(error));
  }
  TORCH_CHECK_VALUE(
      found,
      "quip: guided, recipe 'best' and size budgets must have a gradient from the forward's "
      "result to its linear layers, got none: ",
      cause);
}

std::vector<Curvature> curvatures(const Model& model, const Plan& plan, const Objective& objective,
                                  bool two_sided, const Job& job) {
  std::vector<Curvature> found(model.sites.size());
  std::vector<rounding::Statistics> sums(model.sites.size(), rounding::Statistics::rough());
  Taps taps(model, [&](const Tap& tap, const at::Tensor& gradient) {
    const size_t site = tap.use.site;
    Curvature& curvature = found[site];
    // A gradient that overflowed says nothing.
    if (!all_finite(gradient)) return;
    if (two_sided && plan[site].may_be_two_sided) {
      sums[site].add(gradient, {}, job.recipe.shrinks_fits ? tempering(gradient) : at::Tensor());
    }
    const at::Tensor squares = gradient.square_().div_(static_cast<double>(model.batch_count));
    if (tap.indices.defined()) {
      const at::Tensor rows = model.tokens(tap.batch, tap.use, tap.indices.unsqueeze(-1)).flatten();
      const at::Tensor none = at::zeros({model.sites[site].out_features()}, squares.options());
      accumulate(curvature.of_rows, none.index_add(0, rows, squares.sum(1)));
      return;
    }
    accumulate(curvature.of_outputs, squares.sum(0));
    curvature.of_tokens.resize(model.batch_count);
    curvature.of_tokens[tap.batch] = squares.sum(1);
  });
  std::vector<size_t> batches(model.batch_count);
  std::iota(batches.begin(), batches.end(), 0);
  backpropagate_all(taps, objective, batches, job.options);

  for (size_t site = 0; site < sums.size(); ++site) {
    if (sums[site].tokens() > 1)
      found[site].output_hessian = std::move(sums[site]).finish().covariance;
  }
  return found;
}

TokenWeights token_weights(const std::vector<Curvature>& curvatures, const Survey& survey,
                           double power) {
  // Every token keeps some weight: its curvature comes from one random label, and may be far off.
  constexpr double kLeastWeight = 0.1;
  TokenWeights result;
  for (size_t site = 0; site < curvatures.size(); ++site) {
    if (survey.facts[site].is_repeated) continue;
    std::vector<at::Tensor> weights = curvatures[site].of_tokens;
    double total = 0;
    double tokens = 0;
    for (at::Tensor& of_batch : weights) {
      if (!of_batch.defined()) continue;
      of_batch = of_batch.pow(power);
      total += of_batch.sum().item<double>();
      tokens += static_cast<double>(of_batch.size(0));
    }
    if (!std::isnormal(static_cast<float>(total))) continue;
    for (const at::Tensor& of_batch : weights) {
      if (of_batch.defined()) of_batch.div_(total).mul_(tokens).add_(kLeastWeight);
    }
    result.set(site, std::move(weights));
  }
  return result;
}

std::vector<double> costs(const Model& model, const Objective& objective, const States& states,
                          const std::vector<size_t>& batches, const Options& options) {
  std::vector<double> sums(states.size());
  const auto add = [&](const Tap& tap, const at::Tensor& slopes) {
    sums[tap.use.site] +=
        slopes.square().sum().item<double>() / (2 * static_cast<double>(batches.size()));
  };
  Taps taps(model, add, &states);
  backpropagate_all(taps, objective, batches, options);
  return sums;
}

}  // namespace quip::model::tuning
