#include "model/tuning/taps.h"

#include <ATen/ATen.h>
#include <ATen/CPUGeneratorImpl.h>
#include <c10/core/AutogradState.h>
#include <c10/util/ScopeExit.h>
#include <torch/csrc/autograd/saved_variable.h>
#include <torch/version.h>

#include <utility>

#include "base/exact_math.h"
#include "base/message.h"
#include "model/tuning/written_tensors.h"

namespace quip::model::tuning {

Taps::Taps(const Model& model, OnGradient on_gradient, const Settings& settings)
    : Probe(model, settings.states), on_gradient_(std::move(on_gradient)), settings_(settings) {}

void Taps::backpropagate(size_t batch, const Objective& objective, uint64_t seed) {
  constexpr uint64_t kSeedsApart = 1'000'003;
  const GradientsOn gradients_on;
  const WrittenTensors written;
  batch_ = batch;
  is_going_back_ = false;
  at::Generator generator =
      at::detail::createCPUGenerator(seed + kSeedsApart * model().batch_numbers[batch]);
  OutputGradient start =
      objective.curvature_sample(batch, run(batch, /*with_gradients=*/true), generator);
  is_going_back_ = true;
  const std::vector<at::Tensor> zeros = std::exchange(zeros_, {});
#if TORCH_VERSION_MAJOR >= 2
  // A block runs again within the backward pass, and must find this probe there. A device's own
  // backward thread would not have it, and could not pause for one batch.
  c10::AutogradState& autograd = c10::AutogradState::get_tls_state();
  const bool was_threaded = autograd.get_multithreading_enabled();
  const auto restore =
      c10::make_scope_exit([&] { autograd.set_multithreading_enabled(was_threaded); });
  autograd.set_multithreading_enabled(was_threaded && !settings_.by_blocks);
#endif
  as_current([&] { std::move(start).backpropagate(zeros); });
}

at::Tensor Taps::call(const Use& use, const at::Tensor& input) {
  const Site& site = model().sites[use.site];
  const bool along_error = settings_.states != nullptr;
  const bool is_tapped =
      (along_error ? has_state(use.site) : !site.stays_dense()) && at::GradMode::is_enabled();
  // A block that is repeated drops what is saved in this way, and makes it again when it is read.
  std::shared_ptr<torch::autograd::SavedVariable> saved;
  const bool keeps_input =
      use.kind->is_observed() && settings_.keeps_input && settings_.keeps_input(batch_, site);
  if (is_tapped && (use.kind->looks_up() || keeps_input)) {
    saved = std::make_shared<torch::autograd::SavedVariable>(input.detach().clone(), false);
  }
  // Autograd would keep the input for the gradient of a weight that requires one.
  DenseMatrix matrix = site.fetch().to(site.device.is_cpu() ? input.device() : site.device);
  matrix.weight = matrix.weight.detach();
  at::Tensor dense = use.kind->run_dense(matrix, input);
  if (!is_tapped) return dense;

  at::DimVector sizes(dense.sizes());
  if (along_error) sizes[use.kind->feature_dim(dense)] = 1;
  const at::Tensor leaf = at::zeros({}, dense.options()).requires_grad_();
  const at::Tensor zero = leaf.expand(sizes);
  // A repeat only gives the saved tensors their values. No gradient comes through it.
  if (!is_going_back_) {
    zeros_.push_back(leaf);
    // A forward that keeps a tensor keeps this hook too, perhaps for longer than the taps live.
    zero.register_hook([this, use, saved, batch = batch_,
                        alive = std::weak_ptr(mutex_)](const at::Tensor& gradient) {
      if (alive.expired() || !gradient.defined()) return;
      const Tap tap{batch, use, saved ? saved->unpack() : at::Tensor()};
      if (saved) saved->reset_data();
      const ExactMath exact;
      const at::DisableRecordFunctionGuard unwatched;
      // A model on several devices has a backward thread for each.
      const std::lock_guard lock(*mutex_);
      on_gradient_(tap, model().output_tokens(batch, use, OutputGradient::unscaled(gradient)));
    });
  }
  if (!along_error) return dense + zero;
  const at::Tensor error = Probe::call(use, input.detach()) - dense.detach();
  return dense + zero * error.nan_to_num_(0);
}

void by_blocks_if_possible(const Model& model, const std::function<void(bool by_blocks)>& work) {
  try {
    if (model.blocks.count > 0) return work(true);
  } catch (const c10::ValueError&) {
    throw;
  } catch (const std::exception& error) {
    if (is_lack_of_memory(error) || is_interrupt(error)) throw;
  }
  work(false);
}

}  // namespace quip::model::tuning
