#pragma once

#include <quip/band.h>

#include <array>
#include <cstdint>
#include <iosfwd>
#include <optional>
#include <string>
#include <utility>
#include <vector>

namespace quip {

/// A layer in the terms of the paper's bounds. "After" is after damping, rescaling and rotation.
struct Diagnostics {
  /// tr((Ŵ - W) H (Ŵ - W)ᵀ), with H undamped.
  double proxy_loss = 0;
  /// The incoherence μ of W: its largest entry over its rms entry.
  double mu_weight_before = 0;
  double mu_weight_after = 0;
  /// The same for the matrix of H's eigenvectors.
  double mu_hessian_before = 0;
  double mu_hessian_after = 0;
  /// tr(D) / tr(H) after: LDLQ's average loss over that of nearest rounding.
  double trace_ratio = 0;
  /// The share of H's eigenvalues that exceed 1% of the largest.
  double fractional_rank = 0;
  /// Up to 48 eigenvalues of H over the largest, at evenly spaced ranks from first to last.
  std::vector<double> spectrum;

  /// All but the spectrum, by name.
  std::array<std::pair<const char*, double>, 7> scalars() const {
    return {{{"proxy_loss", proxy_loss},
             {"mu_weight_before", mu_weight_before},
             {"mu_weight_after", mu_weight_after},
             {"mu_hessian_before", mu_hessian_before},
             {"mu_hessian_after", mu_hessian_after},
             {"trace_ratio", trace_ratio},
             {"fractional_rank", fractional_rank}}};
  }
};

/// One weight of the model. A weight of more than two dimensions counts as a matrix of its first
/// dimension by the rest, and a stack of experts as one of all their rows.
struct LayerReport {
  std::string name;
  int64_t out_features = 0;
  int64_t in_features = 0;
  /// The width of the codes, the narrowest if there are several, or 0 if the weight stayed dense.
  int64_t bits = 0;
  /// Everything stored: padding, factors, permutations, scales and bias.
  int64_t bytes = 0;
  /// ‖(Ŵ - W) x‖ / ‖W x‖ over the calibration inputs, less their shares of any centre.
  std::optional<double> error;
  /// The damping used, which exceeds the option if the Hessian needed more.
  std::optional<double> damping;
  /// How much the held-out loss would rise if this layer alone were quantized, by its gradients.
  std::optional<double> cost;
  /// Why the weight stayed dense.
  std::string dense_reason;
  /// Set if the option `diagnostics` is.
  std::optional<Diagnostics> diagnostics;
  /// "trellis" or "grid", or empty if the weight stayed dense.
  std::string codebook;
  /// Empty unless the rows differ in width.
  std::vector<Band> bands;
  /// For a stack, how many experts share the rows evenly. Otherwise 0.
  int64_t experts = 0;

  bool quantized() const { return bits != 0; }
  int64_t weights() const { return out_features * in_features; }
  double bits_per_weight() const;
};

/// The quantized model beside the dense one, on batches that it was not fitted to.
struct Quality {
  int64_t batches = 0;
  /// The divergence, or the user's loss.
  double loss = 0;
  /// For logits: KL(dense ‖ quantized) in nats per token, and the share of equal top predictions.
  std::optional<double> divergence;
  std::optional<double> agreement;
  /// ‖y - y_dense‖ / ‖y_dense‖ over the forward's results.
  std::optional<double> output_error;
};

struct Tuning {
  /// The held-out loss when tuning began.
  double loss_before = 0;
  int64_t steps = 0;
  /// The step whose model had the lowest held-out loss, or 0 if tuning never helped.
  int64_t kept_step = 0;
  double seconds = 0;
};

struct Report {
  struct Totals {
    int64_t layers = 0;
    int64_t weights = 0;
    int64_t bytes = 0;
    double bits_per_weight() const;
  };

  /// Quantized layers in the order of their calls, then whatever stayed dense.
  std::vector<LayerReport> layers;
  /// Anything about the run that a user should know.
  std::vector<std::string> notes;
  std::optional<Quality> held_out;
  std::optional<Tuning> tuning;

  Totals quantized() const;
  Totals dense() const;
  std::string to_json() const;
};

/// Prints a table.
std::ostream& operator<<(std::ostream& stream, const Report& report);

}  // namespace quip
