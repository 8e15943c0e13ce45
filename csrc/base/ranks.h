#pragma once

#include <ATen/ATen.h>
#include <quip/collective.h>

#include <cstdint>
#include <utility>

namespace quip {

/// The processes that share a job, or this one alone. All must make the same calls in order.
struct Ranks {
  Collective* collective = nullptr;

  int64_t rank() const { return collective != nullptr ? collective->rank() : 0; }
  int64_t size() const { return collective != nullptr ? collective->size() : 1; }

  /// This rank's share of `count` items, as the half-open range [first, last).
  std::pair<int64_t, int64_t> share_of(int64_t count) const {
    return {count * rank() / size(), count * (rank() + 1) / size()};
  }

  /// Sums over the ranks, in place.
  at::Tensor sum(at::Tensor tensor) const {
    if (size() > 1) collective->all_reduce(tensor);
    return tensor;
  }
  int64_t sum(int64_t value) const {
    return size() > 1 ? sum(at::full({1}, value, at::dtype(at::kLong))).item<int64_t>() : value;
  }
  bool any(bool holds) const { return sum(int64_t{holds}) != 0; }
  bool all(bool holds) const { return !any(!holds); }
  /// Does `work`, which makes no sum. If it throws a Failure on any rank, all the others throw an
  /// Echo with the message `elsewhere`.
  template <typename Failure, typename Echo = Failure, typename Work>
  void together(const Work& work, const char* elsewhere) const {
    try {
      work();
    } catch (const Failure&) {
      any(true);
      throw;
    }
    if (any(false)) throw Echo(elsewhere);
  }
  /// Waits until every rank gets here.
  void barrier() const { sum(int64_t{0}); }
};

}  // namespace quip
