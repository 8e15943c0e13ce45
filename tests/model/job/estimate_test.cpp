#include "model/job/estimate.h"

#include "tests/support.h"

namespace quip::testing {
namespace {

TEST(Estimate, BestCountsItsTuningStateAndASquareOutputHessian) {
  // A hundred layers of 10,000 x 1,000. Rounding one takes 0.188 GB.
  model::Model subject;
  model::Calls calls;
  for (size_t site = 0; site < 100; ++site) {
    subject.sites.push_back({"layer", {at::empty({}).expand({10'000, 1'000})}});
    calls[site] = {};
  }
  const auto estimate = [&](const Options& options) {
    return model::estimate_memory(subject, calls, Job(options));
  };
  const auto best = [] { return Options().recipe("best"); };
  EXPECT_EQ(estimate(Options()), "about 0.5 GB of memory beside the model");
  EXPECT_THAT(estimate(best().two_sided(false)), HasSubstr("about 5.2 GB"));
  EXPECT_THAT(estimate(best().two_sided(false).tune_codes(true)), HasSubstr("about 13.2 GB"));
  EXPECT_THAT(estimate(best().tune_codes(true)), HasSubstr("about 53.2 GB"));
}

}  // namespace
}  // namespace quip::testing
