// Finds the residual stream, with no knowledge of the model: it is the tensor that a layer's output
// is added to by the very next operator.
#pragma once

#include <ATen/core/Tensor.h>
#include <ATen/record_function.h>

#include <cstddef>
#include <optional>
#include <vector>

namespace quip::model {

/// Whether the operator only views or returns its input, or delegates to another operator.
bool computes_nothing(const at::RecordFunction& call);

/// If the operator adds all of `output` to a tensor of the same size, returns that tensor in the
/// shape of `output`. Otherwise the result is undefined.
at::Tensor stream_of(const at::RecordFunction& call, const at::Tensor& output);

/// Follows the calls of one thread, and learns which sites write to a stream and nowhere else.
class ResidualFinder {
 public:
  explicit ResidualFinder(size_t site_count) : calls_(site_count), sums_(site_count) {}

  void after_site(size_t site, const at::Tensor& input, const at::Tensor& output);
  void before_operator(const at::RecordFunction& call);
  /// Whether each output of the site so far went to a stream alone. True if it had no call.
  bool only_adds(size_t site) const { return calls_[site] == sums_[site]; }

 private:
  struct Output {
    size_t site;
    c10::weak_intrusive_ptr<c10::StorageImpl> storage;
  };
  void note_read(const at::Tensor& tensor);

  std::vector<int64_t> calls_;
  std::vector<int64_t> sums_;
  /// The site last called and its output, until an operator computes something.
  size_t site_ = 0;
  at::Tensor output_;
  /// Outputs that were added to a stream. A later read disqualifies their site, because an output
  /// that cancels the stream's error would be wrong for any other reader.
  std::vector<Output> added_;
};

}  // namespace quip::model
