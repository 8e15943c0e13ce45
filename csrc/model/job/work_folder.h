// Keeps each finished layer on disk, so that a run that was killed can go on.
#pragma once

#include <quip/layer_state.h>
#include <quip/options.h>

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "model/sites/model.h"
#include "model/survey/survey.h"

namespace quip::model {

struct FinishedLayer {
  LayerState state;
  std::optional<double> error;
  double damping = 0;
  int64_t tokens = 0;
};

class WorkFolder {
 public:
  /// Creates the options' folder. Throws if it cannot be written, or is another model's or another
  /// options' folder.
  WorkFolder(const Model& model, const Options& options);
  /// Throws if the folder was begun with other batches.
  void check_batches(const Survey& survey);

  std::optional<FinishedLayer> read(const std::string& key, at::Device device) const;
  void write(const std::string& key, const FinishedLayer& layer) const;

 private:
  /// What the folder's layers depend on. It is stored with the first of them, so a call that fails
  /// sooner leaves the folder free.
  struct Claim {
    std::string key;
    at::Tensor values;
    double tolerance;
    const char* other;
  };

  std::string file(const std::string& key) const { return path_ / (key + ".safetensors"); }
  /// Compares the claims with any that are stored.
  void check_claims() const;

  std::filesystem::path path_;
  std::vector<Claim> claims_;
};

}  // namespace quip::model
