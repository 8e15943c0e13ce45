#include "options/recipe.h"
#include "tests/support.h"

namespace quip::testing {
namespace {

TEST(Job, OnlyBestTunesAndHoldsBatchesOut) {
  EXPECT_FALSE(Job(Options()).needs_gradients());
  EXPECT_EQ(Job(Options()).held_out(32), 0);
  EXPECT_TRUE(Job(Options().bits(2.5)).needs_gradients());

  const Job best(Options().recipe("best"));
  EXPECT_TRUE(best.recipe.two_sided);
  EXPECT_EQ(best.held_out(32), 4);
  EXPECT_EQ(best.held_out(3), 1);
  EXPECT_EQ(best.tuning.value_or(TuningPlan()).steps, 100);
  const Job timed(Options().recipe("best").tune_seconds(5.0));
  EXPECT_EQ(timed.tuning.value_or(TuningPlan{.steps = 1}).steps, std::nullopt);
}

TEST(Job, ItsDescriptionChangesOnlyWithWhatBearsOnTheRounding) {
  const auto best = [] { return Options().recipe("best"); };
  const std::string plain = Job(best()).describe();
  for (const Options& other : {best().seed(1), best().skip({"head"}), best().layer_bits({{"a", 3}}),
                               best().damping(0.1), best().held_out(2), best().two_sided(false)}) {
    EXPECT_NE(Job(other).describe(), plain);
  }
  for (const Options& same :
       {best().tune_steps(5), best().work_folder("work"), best().activation_bytes(0)}) {
    EXPECT_EQ(Job(same).describe(), plain);
  }

  // As if a later version had other defaults for the same options.
  Job later(best());
  later.recipe.trellis_gain_restored += 0.25;
  EXPECT_NE(later.describe(), plain);
  later = Job(best());
  later.tied_recipe.rescale = true;
  EXPECT_NE(later.describe(), plain);
}

}  // namespace
}  // namespace quip::testing
