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
      stack.strides.row_scale = append(row_scales_, expert.row_scale);
      if (!shares_inputs || planes == 0)
        stack.strides.in_scale = append(in_scales_, expert.in_scale);
      codes.push_back(
          {planes, static_cast<uint8_t>(coding.codebook), static_cast<uint8_t>(coding.bits)});
      planes += coding.bits;
    }
    stack.first = experts[0].view();
    stack.count = static_cast<int>(codings.size());
    stack.first.codes = all_codes_.data();
    stack.first.row_scale = row_scales_.data();
    stack.first.in_scale = in_scales_.data();
    if (shares_inputs) stack.strides.in_scale = 0;
  }

  std::vector<RandomLayer> experts;
  std::vector<ExpertCodes> codes;
  Stack stack;

 private:
  /// Returns the stride, which keeps each expert's values aligned to 16 bytes, as CUDA needs.
  static int append(std::vector<BFloat16Bits>& all, const std::vector<BFloat16Bits>& own) {
    const auto stride = static_cast<int>(ceil_div(std::ssize(own), 8) * 8);
    std::ranges::copy(own, std::back_inserter(all));
    all.resize(all.size() - own.size() + stride);
    return stride;
  }

  std::vector<uint8_t> all_codes_;
  std::vector<BFloat16Bits> row_scales_, in_scales_;
};

}  // namespace quip::kernels::testing
