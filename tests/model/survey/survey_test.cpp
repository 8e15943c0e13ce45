// What the survey learns about a model's calls.
#include <c10/core/InferenceMode.h>

#include "tests/model/three_sites.h"

namespace quip::testing {
namespace {

using ::testing::ElementsAre;

struct SurveyTest : ThreeSites {
  /// `forward` gets a fresh copy of the batch.
  std::vector<size_t> first_siblings(
      const std::function<void(size_t, const at::Tensor&)>& forward) {
    subject.run = [&](size_t batch) {
      return forward(batch, batches[batch].clone()), at::Tensor();
    };
    std::vector<size_t> firsts;
    for (const model::SiteFacts& facts : survey().facts) {
      firsts.push_back(facts.first_sibling.value_or(subject.sites.size()));
    }
    return firsts;
  }
};

TEST_F(SurveyTest, SiblingsAreCalledOnOneUnchangedTensorInEveryBatch) {
  const auto shared = [](size_t, const at::Tensor& x) { call(0, x), call(1, x), call(2, x); };
  EXPECT_THAT(first_siblings(shared), ElementsAre(0, 0, 0));
  const auto written_through_a_view = [](size_t, const at::Tensor& x) {
    call(0, x), x[0].add_(1), call(1, x), call(2, x);
  };
  EXPECT_THAT(first_siblings(written_through_a_view), ElementsAre(0, 1, 1));
  const auto apart_in_one_batch = [](size_t batch, const at::Tensor& x) {
    call(0, x), call(1, x), call(2, batch == 1 ? x + 1 : x);
  };
  EXPECT_THAT(first_siblings(apart_in_one_batch), ElementsAre(0, 0, 2));
}

TEST_F(SurveyTest, AnInferenceTensorMakesNoSiblingsBecauseItHidesItsWrites) {
  const c10::InferenceMode inference;
  const auto written = [](size_t, const at::Tensor& x) {
    call(0, x), call(1, x.add_(1)), call(2, x);
  };
  EXPECT_THAT(first_siblings(written), ElementsAre(0, 1, 2));
}

TEST_F(SurveyTest, ARepeatedLayerDoesNotJoinTheLayersThatFollowItsCalls) {
  const auto forward = [](size_t, const at::Tensor& x) {
    const at::Tensor y = x + 1;
    call(0, x), call(1, x), call(0, y), call(2, y);
  };
  EXPECT_THAT(first_siblings(forward), ElementsAre(0, 1, 2));
}

TEST_F(SurveyTest, OperatorsAreWatchedForResidualSumsOnlyOnRequest) {
  bool watched = false;
  subject.run = [&](size_t batch) {
    watched = at::hasThreadLocalCallbacks();
    return batches[batch] + call(0, batches[batch]);
  };
  EXPECT_TRUE(survey(/*finds_residuals=*/true).facts[0].is_residual);
  EXPECT_TRUE(watched);
  EXPECT_FALSE(survey(/*finds_residuals=*/false).facts[0].is_residual);
  EXPECT_FALSE(watched);
}

}  // namespace
}  // namespace quip::testing
