#include <fstream>
#include <random>

#include "tests/format/saved_net.h"
#include "tests/fuzz/target.h"
#include "tests/support.h"

namespace quip::testing {
namespace {

/// Both outcomes must be common, or the run shows little.
void expect_results_and_refusals(int runs, const std::function<std::string()>& next) {
  int refused = 0;
  for (int run = 0; run < runs; ++run) {
    const std::string bytes = next();
    EXPECT_EQ(error_of([&] { refused += fuzz(bytes).empty() ? 0 : 1; }), "(nothing was thrown)")
        << "run " << run;
  }
  EXPECT_GT(refused, runs / 10);
  EXPECT_LT(refused, runs - runs / 10);
}

TEST(Fuzz, AnyArgumentsGiveAResultOrARefusal) {
  std::mt19937 random(0);
  expect_results_and_refusals(4000, [&] {
    std::string bytes(251, '\0');
    for (char& byte : bytes) byte = static_cast<char>(random());
    return bytes;
  });
}

void fuzz_checkpoint(const char* name) {
  std::ifstream file(saved_file(name), std::ios::binary);
  std::string whole(std::istreambuf_iterator<char>(file), {});
  // Without its checksums, the damage gets as far as the kernels.
  whole.at(whole.find("quip.crc32")) = '_';
  ASSERT_EQ(fuzz(whole), "");
  std::mt19937 random(0);
  expect_results_and_refusals(1000, [&] {
    std::string bytes = whole;
    for (int i = 0; i < 2; ++i) {
      bytes[random() % bytes.size()] = static_cast<char>(i == 0 ? random() : '0' + random() % 10);
    }
    return bytes;
  });
}

TEST(Fuzz, AnyCheckpointGivesAResultOrARefusal) {
  fuzz_checkpoint("v1-checkpoint.safetensors");
  fuzz_checkpoint("v1-trellis.safetensors");
}

}  // namespace
}  // namespace quip::testing
