#include "kernels/pack.h"

#include <gtest/gtest.h>

#include <random>
#include <utility>
#include <vector>

#include "kernels/cuda/cuda.h"
#include "tests/kernels/cases.h"
#include "tests/kernels/cuda/shim.h"

namespace quip::kernels::testing {
namespace {

class ShimPack : public ::testing::TestWithParam<Coding> {
 protected:
  static constexpr std::pair<int64_t, int64_t> kSizes[] = {{1, 1}, {17, 60}, {60, 33}};

  void next_device() {
    cuda::shim::device() = {};
    cuda::shim::device().limits.multiprocessors = 2;
    cuda::shim::device().order = cuda::shim::kOrders[++turn_ % 4];
  }

  size_t turn_ = GetParam().bits;
};

TEST_P(ShimPack, PacksAsTheHostDoes) {
  const int bits = GetParam().bits;
  std::mt19937 random(bits);
  for (const auto& [rows, columns] : kSizes) {
    next_device();
    std::vector<uint8_t> codes(rows * columns);
    for (uint8_t& code : codes) code = static_cast<uint8_t>(random());  // with stray high bits
    std::vector<uint8_t> expected(packed_bytes(rows, columns, bits));
    pack(codes.data(), rows, columns, bits, expected.data());
    std::vector<uint8_t> packed(expected.size(), 0xff);
    cuda::pack(codes.data(), rows, columns, bits, packed.data(), nullptr);
    EXPECT_EQ(packed, expected) << rows << " x " << columns;
  }
}

TEST_P(ShimPack, DecodesToBytesAndToCentredHalves) {
  for (const auto& [rows, columns] : kSizes) {
    SCOPED_TRACE(std::to_string(rows) + " x " + std::to_string(columns));
    next_device();
    const RandomLayer layer({columns, {}, rows, {}, rows == 60 ? kZeroPoints : 0U}, GetParam(), 1);
    const std::vector<uint8_t> expected = levels_of(GetParam(), layer.codes.data(), rows, columns);
    std::vector<uint8_t> levels(expected.size(), 0xff);
    cuda::decode(GetParam(), layer.codes.data(), rows, columns, levels.data(), nullptr);
    EXPECT_EQ(levels, expected);

    const int64_t first = rows > kTileRows ? kTileRows : 0;
    const int64_t count = row_tiles(rows) * kTileRows - first;
    const int64_t pitch = column_tiles(columns) * kTileColumns;
    std::vector<uint16_t> halves(count * pitch, 0xffff);
    cuda::decode_centred(layer.view(), first, count, halves.data(), nullptr);
    for (int64_t i = 0; i < std::ssize(halves); ++i) {
      const int64_t row = first + i / pitch;
      // The padding meets zeros in the product, so any finite value will do there.
      ASSERT_TRUE(std::isfinite(kHalf.decode(halves[i]))) << "element " << i;
      if (row >= rows || i % pitch >= columns) continue;
      const double centre =
          layer.row_zero.empty() ? GetParam().mid() : kBFloat.decode(layer.row_zero[row]);
      ASSERT_EQ(kHalf.decode(halves[i]), expected[row * columns + i % pitch] - centre) << i;
    }
  }
}

TEST_P(ShimPack, AnEmptyMatrixLaunchesNothing) {
  next_device();
  cuda::pack(nullptr, 0, 5, GetParam().bits, nullptr, nullptr);
  cuda::decode(GetParam(), nullptr, 5, 0, nullptr, nullptr);
  cuda::decode_centred({.coding = GetParam()}, 0, 0, nullptr, nullptr);
  EXPECT_EQ(cuda::shim::device().launches, 0);
}

INSTANTIATE_TEST_SUITE_P(Codings, ShimPack, ::testing::ValuesIn(kCodings),
                         ::testing::PrintToStringParamName());

}  // namespace
}  // namespace quip::kernels::testing
