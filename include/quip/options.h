#pragma once

#include <ATen/core/Tensor.h>
#include <quip/collective.h>
#include <torch/arg.h>

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <utility>
#include <vector>

namespace quip {

struct Progress {
  /// "calibrating" counts batches, "gradients" batches or blocks, "quantizing" counts layers, and
  /// "tuning" counts per cent. "estimate" comes once, after the first batch, and counts nothing.
  std::string stage;
  int64_t done = 0;
  int64_t total = 0;
  /// The layer last finished, the held-out loss while tuning, or the estimate of memory.
  std::string detail;
};

/// Called on the thread that called quantize. Throwing from it cancels the run.
using ProgressCallback = std::function<void(const Progress&)>;

/// Draws a bar if stderr is a terminal. Otherwise it is silent, unless `log` asks for a line at
/// every tenth of a stage.
ProgressCallback progress_bar(bool log = false);

/// A scalar to minimise, given the quantized and the dense model's results for one batch.
using LossFunction = std::function<at::Tensor(const at::Tensor& output, const at::Tensor& dense)>;

/// How to quantize: `Options().bits(3).skip({"encoder.*"})`. See docs/options.md.
struct Options {
  using LayerBits = std::vector<std::pair<std::string, int64_t>>;

  /// Bits per weight: 2, 3, 4, 6 or 8. For a whole model, a fraction is a budget: the size that
  /// this width and `head_bits` would give, spent on the layers where it helps most.
  TORCH_ARG(double, bits) = 2;
  /// A budget in bytes for the quantized layers, in place of `bits`.
  TORCH_ARG(std::optional<int64_t>, size);
  /// "linear" quantizes the matrices that multiply a layer's input, attention's included. "all"
  /// adds embeddings, convolutions, LSTMs and GRUs.
  TORCH_ARG(std::string, layers) = "linear";
  /// The width of the output head, and of embeddings. 0 allows the head the bytes of 4
  /// bits, or of 6 or 8 if `bits` reaches those. A guided run spends them on the head's likely
  /// tokens and on the layers that need them most.
  TORCH_ARG(int64_t, head_bits) = 0;
  /// Pairs of a name pattern and a width. The first match wins, also over `head_bits`.
  TORCH_ARG(LayerBits, layer_bits);
  /// Name patterns of layers to leave dense. A pattern is a shell glob that matches a layer's name
  /// or the name of a module that holds it.
  TORCH_ARG(std::vector<std::string>, skip);
  TORCH_ARG(int64_t, seed) = 0;
  TORCH_ARG(ProgressCallback, progress) = progress_bar();
  /// Add Diagnostics to each row of the report. It costs two eigendecompositions per layer.
  TORCH_ARG(bool, diagnostics) = false;

  /// This many of the last batches only judge the result. If unset, an eighth of them for "best",
  /// and otherwise none.
  TORCH_ARG(std::optional<int64_t>, held_out);
  /// The loss for tuning and judging. If unset, the KL divergence from the dense model's logits.
  TORCH_ARG(LossFunction, loss);

  /// Keeps the gradients and each finished layer, so that the same call resumes after an
  /// interruption.
  TORCH_ARG(std::optional<std::string>, work_folder);
  /// The most memory for the paused batches' activations. The rest go to files in the work folder,
  /// or else the temporary one, so the forward must hold no pointer to them across a layer's call.
  TORCH_ARG(std::optional<int64_t>, activation_bytes);
  /// A device, such as "cuda", that does the work of a model on the CPU, a block or a layer at a
  /// time. The model stays where it is.
  TORCH_ARG(std::optional<std::string>, device);
  /// Shares the batches, and the rows of each layer, among processes.
  TORCH_ARG(std::shared_ptr<Collective>, collective);

  /// "default", "paper" or "best". The recipe chooses each option below that is left unset.
  TORCH_ARG(std::string, recipe) = "default";
  /// "trellis", "grid", or "auto" if unset. That is the trellis, except under "paper", beside an
  /// option that is about the grid, and in a layer where the grid loses less.
  TORCH_ARG(std::optional<std::string>, codebook);
  /// "ldlq" if unset, or "nearest", "stochastic", "ldlq_stochastic", "greedy", "ldlq_greedy",
  /// "ldlq_rg", "clamp_safe" or "clamp_safe_stochastic". docs/method.md describes them.
  TORCH_ARG(std::optional<std::string>, rounding);
  /// The most greedy passes, for the roundings that make any. 10 if unset.
  TORCH_ARG(std::optional<int64_t>, greedy_passes);
  /// The paper's c, for clamp-safe rounding: the most variance that feedback may add to a weight,
  /// over that of one rounding. 0.5 if unset.
  TORCH_ARG(std::optional<double>, clamp_slack);
  /// "incoherence" if unset, or "baseline", which is `min_max` with no rescaling or rotation.
  TORCH_ARG(std::optional<std::string>, processing);
  /// Added to the Hessian's diagonal, as a share of that diagonal's mean.
  TORCH_ARG(std::optional<double>, damping);
  /// The largest level of the grid over the weights' rms, the paper's ρ. 0 searches for it, and
  /// gives each row its own scale.
  TORCH_ARG(std::optional<double>, range);
  /// In place of `range`, span each row's grid from its minimum to its maximum, as OPTQ does.
  TORCH_ARG(std::optional<bool>, min_max);
  /// The share, 0 to 1, of the earlier layers' error that a layer tries to cancel.
  TORCH_ARG(std::optional<double>, drift);
  /// With `drift`: a layer whose output is added to a residual stream cancels the stream's error
  /// too.
  TORCH_ARG(std::optional<bool>, residual);
  /// Scale each input by its importance before rotating.
  TORCH_ARG(std::optional<bool>, rescale);
  /// Rotate the inputs.
  TORCH_ARG(std::optional<bool>, rotate);
  /// Rotate the outputs.
  TORCH_ARG(std::optional<bool>, rotate_outputs);
  /// Make each rotation of this many Kronecker factors, 2 to 4, of nearly equal size.
  TORCH_ARG(std::optional<int64_t>, factors);
  /// Scale each output by its size first, where outputs are rotated or share one scale.
  TORCH_ARG(std::optional<bool>, balance);
  /// Subtract the mean input, and make the mean output exact.
  TORCH_ARG(std::optional<bool>, centre);
  /// Permute inputs and outputs at random before rotating.
  TORCH_ARG(std::optional<bool>, permute);
  /// Let gradients weigh the tokens, and choose the widths under head_bits=0. If unset, this is
  /// done, except under "paper", for a language model with blocks or a small backward pass.
  TORCH_ARG(std::optional<bool>, guided);
  /// Let later rows make up for the error of earlier ones, as gradients weigh them.
  TORCH_ARG(std::optional<bool>, two_sided);
  /// For "best": in the second half of the tuning, move the grid's codes as well as scales.
  TORCH_ARG(std::optional<bool>, tune_codes);
  /// For "best": tuning ends after this many batches or seconds. 100 batches if neither is set.
  TORCH_ARG(std::optional<int64_t>, tune_steps);
  TORCH_ARG(std::optional<double>, tune_seconds);
  /// For "best": this many batches, before the held-out ones, serve only the tuning. Unlike those
  /// that the layers are rounded on, they cost no memory.
  TORCH_ARG(std::optional<int64_t>, tune_batches);

 public:
  /// Throws if an option is out of range, or makes no sense with another. Every function that takes
  /// options starts with this.
  void validate() const;
};

}  // namespace quip
