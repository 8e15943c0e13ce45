// Passes of the batches through the dense model.
#pragma once

#include <quip/options.h>

#include <cstddef>
#include <functional>
#include <map>
#include <vector>

#include "model/sites/model.h"
#include "rounding/statistics.h"

namespace quip::model {

/// Enough of a tensor to tell whether a second run gave the same one.
class Fingerprint {
 public:
  explicit Fingerprint(const at::Tensor& tokens);
  double norm() const { return norm_; }
  double projection() const { return projection_; }
  bool is_finite() const;
  bool matches(const Fingerprint& other) const;

 private:
  double norm_;
  double projection_;
};

/// The first call of a site in one batch.
struct Call {
  /// How many other sites the batch had called before.
  size_t position;
  Fingerprint input;
};

struct Survey {
  /// For each of this rank's batches, the sites that it called. The rest covers all ranks.
  std::vector<std::map<size_t, Call>> calls;
  /// The sites called, in the order of their first calls.
  std::vector<size_t> order;
  /// For each site, whether one batch called it more than once.
  std::vector<bool> repeated;
  /// For each site, whether its output is only ever added to a residual stream.
  std::vector<bool> residual;
  /// Whether a mask marked padding, and fitted no input.
  bool padding_kept = false;
  /// The inputs of the tied sites, which must be quantized before any other.
  std::map<size_t, rounding::Moments> tied_inputs;
};

/// The work in the first batch, by which the whole job is estimated.
struct FirstBatch {
  struct Input {
    int64_t tokens = 0;
    int64_t element_size = 0;
    /// Whether the site called before had the same tensor.
    bool is_shared = false;
  };
  std::map<size_t, Input> inputs;
  double seconds = 0;
};

/// Learns how the model calls its sites, and refuses inputs that are not finite. It marks the
/// sites that are tied, and those that must stay dense because other code reads their weights.
Survey survey(Model& model, const ProgressCallback& progress,
              const std::function<void(const FirstBatch&)>& after_first_batch = {});

/// The inputs that the dense model gives to some sites, if any.
std::map<size_t, rounding::Moments> dense_inputs(const Model& model,
                                                 const std::vector<size_t>& sites,
                                                 const ProgressCallback& progress);

}  // namespace quip::model
