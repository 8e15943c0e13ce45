// Makes an exception on one rank stop all of them, which would otherwise wait for it forever.
#pragma once

#include <ATen/ATen.h>
#include <quip/collective.h>

#include <exception>
#include <memory>
#include <utility>

namespace quip::model {

/// Wraps a Collective. Before each sum, the ranks tell each other whether any has failed.
class RanksGuard : public Collective {
 public:
  explicit RanksGuard(std::shared_ptr<Collective> inner) : inner_(std::move(inner)) {}

  int64_t rank() const override { return inner_->rank(); }
  int64_t size() const override { return inner_->size(); }

  void all_reduce(const at::Tensor& tensor) override {
    // A fallback may have swallowed the failure, but nobody would answer another sum.
    if (failure_) std::rethrow_exception(failure_);
    try {
      const at::Tensor failed = exchange(/*has_failed=*/false);
      TORCH_CHECK(!failed.any().item<bool>(), "quip: rank ", failed.argmax().item<int64_t>(),
                  " failed, and its own error says why");
      inner_->all_reduce(tensor);
    } catch (...) {
      failure_ = std::current_exception();
      throw;
    }
  }

  /// Answers the others' next sum with this rank's failure.
  void announce_failure() noexcept {
    try {
      if (!failure_) exchange(/*has_failed=*/true);
    } catch (const std::exception&) {  // NOLINT(bugprone-empty-catch): the first error matters.
    }
  }

 private:
  at::Tensor exchange(bool has_failed) {
    at::Tensor failed = at::zeros({size()}, at::dtype(at::kLong));
    failed[rank()].fill_(int64_t{has_failed});
    inner_->all_reduce(failed);
    return failed;
  }

  std::shared_ptr<Collective> inner_;
  /// What a sum has thrown. The other ranks then no longer wait for this one.
  std::exception_ptr failure_;
};

}  // namespace quip::model
