// Keeps each finished layer on disk, so that a run that was killed can resume.
#pragma once

#include <quip/layer_state.h>

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "model/survey/survey.h"
#include "options/recipe.h"

namespace quip::model {

struct FinishedLayer {
  LayerState state;
  std::optional<double> error;
  double damping = 0;
  int64_t tokens = 0;
};

class WorkFolder {
 public:
  /// Creates the folder. Throws if it cannot be written, or was begun with another model or job.
  WorkFolder(const Model& model, const Job& job);
  /// Throws if the folder was begun with other batches.
  void check_batches(const Survey& survey);

  std::optional<FinishedLayer> read(const std::string& key, at::Device device) const;
  void write(const std::string& key, const FinishedLayer& layer) const;

 private:
  /// Something that the folder's layers depend on. Claims are stored with the first layer, so a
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
