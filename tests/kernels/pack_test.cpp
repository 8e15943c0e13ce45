#include "kernels/pack.h"

#include <gtest/gtest.h>

#include <algorithm>
#include <bit>
#include <random>
#include <utility>
#include <vector>

#include "tests/kernels/levels.h"

namespace quip::kernels {
namespace {

class Pack : public ::testing::TestWithParam<int> {};
INSTANTIATE_TEST_SUITE_P(Bits, Pack, ::testing::Values(2, 3, 4, 6, 8),
                         ::testing::PrintToStringParamName());

std::vector<uint8_t> packed(const std::vector<uint8_t>& codes, int64_t columns, int bits) {
  const int64_t rows = std::ssize(codes) / columns;
  std::vector<uint8_t> bytes(packed_bytes(rows, columns, bits), 0xa5);
  pack(codes.data(), rows, columns, bits, bytes.data());
  return bytes;
}

TEST_P(Pack, RoundTripsTheLowBits) {
  const int bits = GetParam();
  std::mt19937 random(1);
  for (const auto& [rows, columns] : {std::pair{1, 1}, {17, 60}, {60, 17}, {16, 32}, {33, 129}}) {
    std::vector<uint8_t> codes(size_t{1} * rows * columns);
    for (uint8_t& code : codes) code = static_cast<uint8_t>(random());
    const std::vector<uint8_t> bytes = packed(codes, columns, bits);
    for (uint8_t& code : codes) code &= (1 << bits) - 1;

    EXPECT_EQ(testing::levels_of(testing::coding_of(bits), bytes.data(), rows, columns), codes);
  }
}

TEST_P(Pack, PadsWithZeros) {
  const int bits = GetParam();
  const std::vector<uint8_t> bytes = packed(std::vector<uint8_t>(17 * 60, 0xff), 60, bits);
  int ones = 0;
  for (const uint8_t byte : bytes) ones += std::popcount(byte);
  EXPECT_EQ(bytes.size(), 32 * 64 * bits / 8);
  EXPECT_EQ(ones, 17 * 60 * bits);
}

TEST(PackLayout, AnyBytesDecodeAsTheFormatDefines) {
  std::mt19937 random(2);
  for (const Coding& coding : kCodings) {
    for (const auto& [rows, columns] : {std::pair{1, 1}, {17, 48}, {16, 32}, {33, 129}}) {
      std::vector<uint8_t> bytes(packed_bytes(rows, columns, coding.bits));
      for (uint8_t& byte : bytes) byte = static_cast<uint8_t>(random());
      std::vector<uint8_t> levels(size_t{1} * rows * columns);
      decode(coding, bytes.data(), rows, columns, levels.data());
      EXPECT_EQ(levels, testing::levels_of(coding, bytes.data(), rows, columns)) << coding;
      EXPECT_LE(std::ranges::max(levels), coding.top) << coding;
    }
  }
}

// Files depend on the layout, so one code is followed by hand through the diagram of grid.h.
TEST(PackLayout, SplitsAThreeBitCodeBetweenTwoPlanes) {
  // Row 2 of the second row of tiles, and column 4 * 2 + 1 of the second column of tiles.
  std::vector<uint8_t> codes(32 * 64);
  codes[(16 + 2) * 64 + 32 + 9] = 0b101;
  std::vector<uint8_t> expected(4 * 3 * 64);
  expected[3 * 3 * 64 + 4 * 2 + 1] = 0b0100'0000;
  expected[3 * 3 * 64 + 4 * 2 + 1 + 64] = 0b0000'0001;
  EXPECT_EQ(packed(codes, 64, 3), expected);
}

}  // namespace
}  // namespace quip::kernels
