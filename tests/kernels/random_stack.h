// A stack of random layers, as a kernel takes it.
#pragma once

#include "kernels/stack.h"
#include "tests/kernels/cases.h"

namespace quip::kernels::testing {

/// Experts whose codes and row scales differ. Their in_scale does too, unless it is shared.
class RandomStack {
 public:
  RandomStack(const Shape& shape, const std::vector<Coding>& codings, bool shares_inputs) {
    uint16_t planes = 0;
    for (const Coding& coding : codings) {
      const RandomLayer own(shape, coding, planes);
      RandomLayer& expert = experts.emplace_back(experts.empty() ? own : experts[0]);
      expert.coding = coding;
      expert.codes = own.codes;
      expert.row_scale = own.row_scale;
      if (!shares_inputs) expert.in_scale = own.in_scale;
      std::ranges::copy(expert.codes, std::back_inserter(all_codes_));
      std::ranges::copy(expert.row_scale, std::back_inserter(row_scales_));
      std::ranges::copy(expert.in_scale, std::back_inserter(in_scales_));
      codes.push_back(
          {planes, static_cast<uint8_t>(coding.codebook), static_cast<uint8_t>(coding.bits)});
      planes += coding.bits;
    }
    stack = {.first = experts[0].view(), .count = static_cast<int>(codings.size())};
    stack.first.codes = all_codes_.data();
    stack.first.row_scale = row_scales_.data();
    stack.first.in_scale = in_scales_.data();
    stack.strides.row_scale = static_cast<int>(stack.first.output.width);
    stack.strides.in_scale = shares_inputs ? 0 : static_cast<int>(shape.in_features);
  }

  std::vector<RandomLayer> experts;
  std::vector<ExpertCodes> codes;
  Stack stack;

 private:
  std::vector<uint8_t> all_codes_;
  std::vector<BFloat16Bits> row_scales_, in_scales_;
};

}  // namespace quip::kernels::testing
