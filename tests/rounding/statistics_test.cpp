#include "rounding/statistics.h"

#include <barrier>
#include <thread>

#include "tests/support.h"

namespace quip::testing {
namespace {

using StatisticsTest = Seeded;

at::Tensor covariance(const at::Tensor& a, const at::Tensor& b) {
  return at::mm((a - a.mean(0)).t(), b - b.mean(0)) / a.size(0);
}

TEST_F(StatisticsTest, MatchFloat64OverUnevenBatchesWithALargeMean) {
  const at::Tensor x = at::randn({3000, 400}) + 1000;
  const at::Tensor dense = x + 0.25 * x.roll(1, 1) - 249;
  rounding::Statistics statistics;
  for (const auto& [first, last] : {std::pair{0, 1}, {1, 1}, {1, 2900}, {2900, 3000}}) {
    statistics.add(x.slice(0, first, last), (dense - x).slice(0, first, last));
  }
  EXPECT_EQ(statistics.tokens(), 3000);
  const rounding::Moments moments = std::move(statistics).finish();
  const at::Tensor x64 = x.to(at::kDouble);
  const at::Tensor drift = dense.to(at::kDouble) - x64;
  EXPECT_LT(worst(moments.mean, x64.mean(0)), 1e-3);
  EXPECT_LT(worst(moments.covariance, covariance(x64, x64)), 1e-4);
  EXPECT_LT(worst(moments.mean_drift, drift.mean(0)), 1e-4);
  EXPECT_LT(worst(moments.drift, covariance(drift, x64)), 1e-4);
}

TEST_F(StatisticsTest, ATokenOfWeightNCountsAsNTokens) {
  const at::Tensor x = activations(2500, 40);
  const at::Tensor drift = x.roll(1, 1).sin();
  const at::Tensor counts = at::randint(1, 5, {2500}, at::dtype(at::kLong));
  rounding::Statistics statistics;
  statistics.add(x, drift, counts / 7);
  const rounding::Moments moments = std::move(statistics).finish();
  const at::Tensor x64 = x.to(at::kDouble).repeat_interleave(counts, 0);
  const at::Tensor drift64 = drift.to(at::kDouble).repeat_interleave(counts, 0);
  EXPECT_EQ(moments.tokens, 2500);
  EXPECT_LT(worst(moments.mean, x64.mean(0)), 1e-4);
  EXPECT_LT(worst(moments.covariance, covariance(x64, x64)), 1e-4);
  EXPECT_LT(worst(moments.mean_drift, drift64.mean(0)), 1e-4);
  EXPECT_LT(worst(moments.drift, covariance(drift64, x64)), 1e-4);
}

/// Threads stand in for processes.
struct Meeting {
  explicit Meeting(int64_t size) : parts(size), barrier(size) {}
  std::vector<at::Tensor> parts;
  std::barrier<> barrier;
};

struct Member : Collective {
  Member(Meeting& meeting, int64_t index) : meeting(meeting), index(index) {}
  int64_t rank() const override { return index; }
  int64_t size() const override { return std::ssize(meeting.parts); }
  void all_reduce(const at::Tensor& tensor) override {
    meeting.parts[index] = tensor.clone();
    meeting.barrier.arrive_and_wait();
    tensor.copy_(at::stack(meeting.parts).sum(0));
    meeting.barrier.arrive_and_wait();
  }
  Meeting& meeting;
  int64_t index;
};

TEST_F(StatisticsTest, RanksWithUnevenSharesEachGetTheMomentsOfAllTokens) {
  const at::Tensor x = at::randn({900, 50}) + at::linspace(0, 3, 900).unsqueeze(1);
  const at::Tensor dense = x + 0.25 * x.roll(1, 1);
  const std::vector<int64_t> bounds = {0, 100, 100, 900};
  Meeting meeting(3);
  std::vector<rounding::Moments> results(3);
  std::vector<std::jthread> threads(3);
  for (int64_t rank = 0; rank < 3; ++rank) {
    threads[rank] = std::jthread([&, rank] {
      Member member(meeting, rank);
      rounding::Statistics statistics;
      statistics.begin_batch(rank == 2 ? 1 : 0);
      statistics.add(x.slice(0, bounds[rank], bounds[rank + 1]),
                     (dense - x).slice(0, bounds[rank], bounds[rank + 1]));
      results[rank] = std::move(statistics).finish({&member}, x).value_or(rounding::Moments());
    });
  }
  threads.clear();
  const at::Tensor x64 = x.to(at::kDouble);
  // The first batch serves both halves, and the second joins the later one.
  const at::Tensor drift = dense - x64;
  const at::Tensor noise = (covariance(drift.slice(0, 0, 50), x64.slice(0, 0, 50)) -
                            covariance(drift.slice(0, 50), x64.slice(0, 50))) *
                           (std::sqrt(50 * 850) / 900);
  for (const rounding::Moments& moments : results) {
    EXPECT_LT(worst(moments.drift_noise, noise), 1e-5);
    for (const int half : {0, 1}) {
      const at::Tensor own = (half == 0 ? x64.slice(0, 0, 50) : x64.slice(0, 50)) - x64.mean(0);
      EXPECT_LT(worst(moments.half_covariance(half), at::mm(own.t(), own) / own.size(0)), 1e-4);
    }
    EXPECT_EQ(moments.tokens, 900);
    EXPECT_LT(worst(moments.mean, x64.mean(0)), 1e-5);
    EXPECT_LT(worst(moments.covariance, covariance(x64, x64)), 1e-5);
    EXPECT_LT(worst(moments.drift, covariance(dense - x64, x64)), 1e-5);
  }
}

}  // namespace
}  // namespace quip::testing
