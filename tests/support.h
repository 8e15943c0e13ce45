// What the tests on tensors share.
#pragma once

#include <ATen/ATen.h>
#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <quip/quip.h>

#include <string>

#include "base/message.h"

namespace quip::testing {

using ::testing::HasSubstr;

template <typename Call>
std::string error_of(Call&& call) {
  try {
    call();
  } catch (const std::exception& error) {
    return message_of(error);
  }
  return "(nothing was thrown)";
}

#define EXPECT_ERROR(expression, text) \
  EXPECT_THAT(quip::testing::error_of([&] { expression; }), ::testing::HasSubstr(text))

/// Every test starts from the same random state.
struct Seeded : ::testing::Test {
  Seeded() { at::manual_seed(0); }
};

inline double worst(const at::Tensor& actual, const at::Tensor& expected) {
  EXPECT_EQ(actual.sizes(), expected.sizes());
  return (actual.to(at::kDouble) - expected.to(at::kDouble)).abs().max().item<double>();
}

inline double relative_error(const at::Tensor& actual, const at::Tensor& expected) {
  return ((actual - expected).to(at::kDouble).norm() / expected.to(at::kDouble).norm())
      .item<double>();
}

/// Rows with a mean, uneven variances and strong correlations, as activations have.
inline at::Tensor activations(int64_t rows, int64_t features) {
  const at::Tensor spectrum = at::arange(1, features + 1, at::kFloat).pow(-0.8);
  const at::Tensor mixed =
      at::mm(at::randn({rows, features}) * spectrum, at::randn({features, features}));
  return mixed * at::randn({features}).mul(0.5).exp() + at::randn({features});
}

/// The same values, laid out in memory in other ways.
inline std::vector<at::Tensor> views_of(const at::Tensor& tensor) {
  const at::Tensor sliced = at::stack({tensor, tensor}, -1).select(-1, 1);
  const at::Tensor offset = at::cat({at::zeros({1}, tensor.options()), tensor.flatten()})
                                .slice(0, 1)
                                .view(tensor.sizes());
  const at::Tensor transposed = tensor.transpose(0, -1).contiguous().transpose(0, -1);
  return {sliced, offset, transposed};
}

inline bool same_state(const LayerState& a, const LayerState& b) {
  return a.header == b.header &&
         std::ranges::equal(a.tensors, b.tensors,
                            [](const auto& x, const auto& y) { return x.equal(y); });
}

inline Options quiet() { return Options().progress(nullptr); }

}  // namespace quip::testing
