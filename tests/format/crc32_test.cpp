#include "format/crc32.h"

#include <gtest/gtest.h>

namespace quip::testing {
namespace {

TEST(Crc32, GivesTheStandardCheckValueInOneStepOrTwo) {
  EXPECT_EQ(format::crc32("123456789"), 0xCBF43926);
  EXPECT_EQ(format::crc32("456789", format::crc32("123")), 0xCBF43926);
}

TEST(Crc32, TheNullDataOfAnEmptyTensorChangesNothing) {
  EXPECT_EQ(format::crc32(std::string_view(), 0xCBF43926), 0xCBF43926);
}

}  // namespace
}  // namespace quip::testing
