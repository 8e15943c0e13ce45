#include "model/job/estimate.h"

#include "tests/support.h"

namespace quip::testing {
namespace {

TEST(Estimate, BestCountsItsTuningStateAndAWorkFolderTakesTheCodes) {
  // A hundred layers of 10,000 x 1,000. Rounding one takes 0.188 GB.
  model::Model subject;
  model::Survey first{.calls = {{}}, .facts = std::vector<model::SiteFacts>(100)};
  for (size_t site = 0; site < 100; ++site) {
    subject.sites.push_back({"layer", {at::empty({}).expand({10'000, 1'000})}});
    first.calls[0][site] = {};
  }
  const auto estimate = [&](const Options& options) {
    return model::estimate_memory(subject, first, Job(options));
  };
  const auto best = [] { return Options().recipe("best"); };
  EXPECT_EQ(estimate(Options()), "about 0.5 GB of memory beside the model");
  EXPECT_THAT(estimate(Options().work_folder("work")), HasSubstr("about 0.2 GB"));
  // Of the gradients' sums, 1 GiB stays in memory.
  EXPECT_THAT(estimate(best()), HasSubstr("about 1.4 GB"));
  EXPECT_THAT(estimate(best().tune_codes(true)), HasSubstr("about 14.1 GB"));
}

}  // namespace
}  // namespace quip::testing
