// A model as calibration sees it, whichever front end it came through: its matrices, their uses,
// and a way to run a batch.
#pragma once

#include <ATen/core/Tensor.h>
#include <c10/util/accumulate.h>
#include <quip/layer_state.h>

#include <cstddef>
#include <functional>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "base/ranks.h"
#include "model/sites/kind.h"
#include "model/sites/masks.h"
#include "rounding/statistics.h"

namespace quip::model {

/// A head with this many outputs is taken for a vocabulary's.
inline constexpr int64_t kLeastVocabulary = 4096;

/// One weight matrix of the model, with its bias.
struct Site {
  std::string name;
  /// The tensors as the model holds them. They give the shape and the type, and show which other
  /// tensors alias them. Their values may be elsewhere, so read those through `fetch`.
  /// A convolution's weight has more dimensions here, and `fetch` makes it a matrix. A stack's
  /// is (experts, out_features, in_features).
  DenseMatrix held;
  /// Why the matrix stays dense. Empty until that is known.
  std::string dense_reason;
  Role role = Role::kLinear;
  /// Whether some use looks up its rows. job/plan.h says what follows from that.
  bool is_looked_up = false;
  /// False for a fixed matrix, such as a filter bank, which stays dense unless the user names it.
  bool is_learned = true;
  /// For a matrix that lives on disk, or travels with its block: gives its values, on any device.
  std::function<DenseMatrix()> load;
  at::Device device = held.weight.device();
  /// Unless empty, they take the place of the model's masks, as a decoder's do. They follow the
  /// user's numbering of the batches.
  std::vector<Masks> masks;
  /// What a dense value takes once it is saved. A model may be held wider while it is quantized.
  int64_t value_bytes = held.weight.element_size();

  DenseMatrix fetch() const;
  bool is_stack() const { return role == Role::kStack; }
  int64_t matrices() const { return is_stack() ? held.weight.size(0) : 1; }
  /// Those of one matrix.
  int64_t out_features() const { return held.weight.size(is_stack() ? 1 : 0); }
  int64_t in_features() const {
    return c10::multiply_integers(held.weight.sizes().slice(is_stack() ? 2 : 1));
  }
  /// A tensor with one matrix's shape and type, and none of its memory. By default it is on
  /// `device`.
  at::Tensor outline(std::optional<at::Device> place = {}) const;
  /// Whether `tensor` shares memory with the weight or the bias.
  bool holds(const at::Tensor& tensor) const;
  bool holds_in_weight(const at::Tensor& tensor) const;
  bool is_vocabulary_wide() const { return out_features() >= kLeastVocabulary; }
  bool stays_dense() const { return !dense_reason.empty(); }
};

/// One way in which the model calls a site. A head tied to an embedding is one site with two uses.
struct Use {
  size_t site = 0;
  std::shared_ptr<const Kind> kind;
};

/// For each site, its state once it is quantized.
using States = std::vector<std::optional<LayerState>>;

/// How much each token counts in the statistics of a site's inputs.
class TokenWeights {
 public:
  /// `weights` holds a vector for each of the first batches, which is empty if that never called
  /// the site. Its last entry serves all later batches.
  void set(size_t site, std::vector<at::Tensor> weights) { by_site_[site] = std::move(weights); }
  bool empty() const { return by_site_.empty(); }
  bool has(size_t site) const { return by_site_.contains(site); }
  /// Undefined for equal weights.
  at::Tensor of(size_t site, size_t batch) const;

 private:
  std::map<size_t, std::vector<at::Tensor>> by_site_;
};

/// A block is a stretch of layers that the model calls as one function, such as a transformer's
/// layer. It can be called again on the same inputs, and brought to a device. A model without any
/// is treated as a single one that can do neither.
struct Blocks {
  /// They are numbered in the order of their calls.
  size_t count = 0;
  /// Whether they run on the model's work device.
  bool travel = false;
  /// Puts a block's tensors on that device, or else at home. Two blocks at most are away at once.
  std::function<void(size_t block, bool away)> bring;
};

struct Model {
  std::vector<Site> sites;
  size_t batch_count = 0;
  /// Runs the model on a batch, on the calling thread. Returns its logits or its loss, if any.
  std::function<at::Tensor(size_t batch)> run;
  /// For each batch, or else empty.
  std::vector<Masks> masks;
  Blocks blocks;
  /// For a job with a work folder, a checksum of each of the user's batches, or -1 for one that
  /// holds an object which has none. A model with blocks must give them.
  std::vector<int64_t> batch_checksums;
  /// True if only running the model shows that other code reads a site's parameters.
  bool hides_reads = false;
  /// With several processes, the batches above are this one's share.
  Ranks ranks;
  /// Each batch's index among those that the user gave, for messages.
  std::vector<size_t> batch_numbers;
  /// The option `device`: where the sites on the CPU are multiplied and rounded.
  std::optional<at::Device> work_device;

  /// Where the work on what lies at `home` is done.
  at::Device place_of_work(at::Device home) const {
    return home.is_cpu() ? work_device.value_or(home) : home;
  }
  /// Where the work on the first site is done.
  at::Device first_device() const { return place_of_work(sites.front().device); }
  /// The devices, other than the CPU, that hold a site which may be quantized, or do its work.
  std::vector<at::Device> accelerators() const;

  /// Flattens a batch's (..., features) to (tokens, features), less the padding if the mask fits.
  at::Tensor tokens(size_t batch, const at::Tensor& values) const;
  /// The same for the rows of a call, whose site may have a mask of its own.
  at::Tensor tokens(size_t batch, const Use& use, const at::Tensor& values) const;
  /// The same for a tensor that is shaped like a call's output. A token's slots lie side by side.
  at::Tensor output_tokens(size_t batch, const Use& use, const at::Tensor& output) const;
  /// A flag for each token of a call's rows, which is zero at padding. Undefined if no mask fits.
  at::Tensor mask_for(size_t batch, const Use& use, const RowView& rows) const;
  /// Adds a call's tokens to `sums`. `drift` is shaped like the input or the output, as `sums`
  /// expects, or is undefined. `weights` count only if there is one for each token. A stack's call
  /// adds the rows of all its experts.
  void add_call(rounding::Statistics& sums, size_t batch, const Use& use, const at::Tensor& input,
                const at::Tensor& drift = {}, const at::Tensor& weights = {}) const;
  /// Covers the sites' names, weights and biases.
  uint32_t checksum() const;
};

/// Whether two tensors have memory in common.
bool overlap(const at::Tensor& a, const at::Tensor& b);

/// The dense_reason of a site whose weight or bias the operator `reader` also takes.
inline std::string read_elsewhere(const std::string& reader) {
  return "its parameters are also read by " + reader;
}

/// Calls `work`, and adds the layer's name to any ValueError or TypeError that it throws.
void naming_layer(const std::string& name, const std::function<void()>& work);

}  // namespace quip::model
