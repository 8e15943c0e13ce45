// pack, unpack, dequantize and embedding.
#include "format/random_state.h"
#include "tests/ops/reference.h"

namespace quip::testing {
namespace {

using Storage = Seeded;

TEST_F(Storage, CodesSurvivePackingFromAnyView) {
  for (const int64_t bits : {2, 3, 4, 6, 8}) {
    const at::Tensor codes = at::randint(1 << bits, {17, 60}, at::kByte);
    const at::Tensor packed = pack(codes, bits);
    EXPECT_EQ(packed.numel(), 32 * 64 * bits / 8);
    for (const at::Tensor& view : views_of(codes)) EXPECT_TRUE(pack(view, bits).equal(packed));
    for (const at::Tensor& view : views_of(packed)) EXPECT_TRUE(unpack(view, 17, 60).equal(codes));
  }
  const at::Tensor codes = at::zeros({4, 4}, at::kByte);
  EXPECT_ERROR(pack(codes.to(at::kInt), 2), "codes must be uint8, got Int");
  EXPECT_ERROR(pack(codes, 1), "bits must be 2, 3, 4, 6 or 8, got 1");
  EXPECT_ERROR(unpack(pack(codes, 2), 40, 4),
               "packed must have shape [3, 1, bits, 64], got [1, 1, 2, 64]");
  EXPECT_ERROR(pack(at::zeros({1, 1}, at::kByte).expand({1 << 30, 1 << 30}), 2),
               "columns from 0 to 1048576, and their product at most 2^40, got 1073741824");
}

TEST_F(Storage, AnyViewOfTheStateGivesTheSameWeight) {
  const at::Tensor indices = at::randint(40, {5}, at::kLong);
  for (const Options& options : {Options(), Options().recipe("paper").min_max(true)}) {
    const LayerState state = format::random_state(70, 40, options);
    for (size_t entry = 0; entry < state.tensors.size(); ++entry) {
      for (const at::Tensor& view : views_of(state.tensors[entry])) {
        std::vector<at::Tensor> tensors = state.tensors;
        tensors[entry] = view;
        EXPECT_LT(worst(dequantize(tensors, state.header), dequantize(state.tensors, state.header)),
                  1e-6);
        EXPECT_LT(worst(quip::embedding(indices, tensors, state.header),
                        quip::embedding(indices, state.tensors, state.header)),
                  1e-6);
      }
    }
  }
}

TEST_F(Storage, AMatrixOfSeveralBandsIsRoundedAndRestoredInEveryRow) {
  const at::Tensor weight = at::randn({2100, 64});
  const LayerState state = quantize_linear(weight, {}, at::randn({500, 64}), Options().bits(4));
  const at::Tensor restored = dequantize(state.tensors, state.header);
  EXPECT_LT(worst(restored, Reference(state).weight()), 1e-5);
  EXPECT_LT(((restored - weight).norm(2, 1) / weight.norm(2, 1)).max().item<double>(), 0.4);
}

TEST_F(Storage, DequantizeAndEmbeddingGiveTheReferenceWeight) {
  for (Options options :
       {Options(), Options().recipe("paper"), Options().processing("baseline"),
        Options().recipe("paper").min_max(true), Options().range(2.0).balance(true)}) {
    for (const bool tied : {false, true}) {
      const LayerState state = format::random_state(70, 251, options.bits(3), tied);
      const at::Tensor weight = Reference(state).weight();
      EXPECT_LT(worst(dequantize(state.tensors, state.header), weight), 1e-5);

      const auto lookup = [&](const at::Tensor& indices) {
        return quip::embedding(indices, state.tensors, state.header);
      };
      const at::Tensor indices = at::randint(251, {3, 11}, at::kLong);
      for (const at::Tensor& view : views_of(indices)) {
        EXPECT_LT(worst(lookup(view), at::embedding(weight, indices)), 1e-5);
      }
      EXPECT_LT(worst(lookup(at::full({}, 250, at::kInt)), weight[250]), 1e-5);
      EXPECT_EQ(lookup(at::zeros({0}, at::kLong)).sizes(), at::IntArrayRef({0, 70}));
      EXPECT_ERROR(lookup(at::full({1}, 251, at::kLong)), "indices must be from 0 to 250, got 251");
      EXPECT_ERROR(lookup(at::full({1}, -1, at::kLong)), "indices must be from 0 to 250, got -1");
      EXPECT_ERROR(lookup(at::zeros({1})), "indices must be int64 or int32, got Float");
    }
  }
}

TEST_F(Storage, EverythingStoredComesToLittleOverTheCodes) {
  const auto bits_per_weight = [](int64_t in, int64_t out, const char* recipe) {
    const int64_t bytes = format::random_state(in, out, Options().recipe(recipe)).bytes();
    return 8 * static_cast<double>(bytes) / static_cast<double>(in * out);
  };
  EXPECT_LE(bits_per_weight(4096, 4096, "default"), 2.05);
  EXPECT_LE(bits_per_weight(4096, 4096, "paper"), 2.05);
  EXPECT_LE(bits_per_weight(768, 768, "default"), 2.2);
}

}  // namespace
}  // namespace quip::testing
