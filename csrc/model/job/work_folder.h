// Keeps what gradients have shown, and each finished layer, on disk, so that a run that was killed
// can resume.
#pragma once

#include <quip/layer_state.h>

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "format/safetensors.h"
#include "model/survey/survey.h"
#include "options/recipe.h"

namespace quip::model {

struct FinishedLayer {
  LayerState state;
  std::optional<double> error;
  double damping = 0;
  int64_t tokens = 0;
};

/// Plain numbers, as a work folder keeps them.
at::Tensor doubles(const std::vector<double>& values);

class WorkFolder {
 public:
  /// Creates the folder. Throws if it cannot be written, or was begun with another model or job.
  WorkFolder(const Model& model, const Job& job);
  /// Throws if the folder was begun with other batches.
  void check_batches(const Model& model, const Survey& survey);

  std::optional<format::Tensors> read_tensors(const std::string& key) const;
  /// For a file that must be there, with one tensor that is named as it is.
  at::Tensor read_tensor(const std::string& key) const;
  void write_tensors(const std::string& key, const format::Tensors& tensors) const;
  std::optional<FinishedLayer> read(const std::string& key, at::Device device) const;
  void write(const std::string& key, const FinishedLayer& layer) const;

 private:
  /// Something that the folder's layers depend on. Claims are stored with the first file, so a
  /// call that fails before then leaves the folder free for any job.
  struct Claim {
    std::string key;
    at::Tensor values;
    double tolerance;
    /// What the message says that the folder was begun with, if the values differ.
    const char* mismatch;
  };

  std::string file(const std::string& key) const { return path_ / (key + ".safetensors"); }
  /// Compares the claims with any that are stored.
  void check_claims() const;

  std::filesystem::path path_;
  std::vector<Claim> claims_;
};

}  // namespace quip::model
