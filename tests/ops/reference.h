// A stored layer in float64, read as docs/format.md describes it and with explicit matrices.
#pragma once

#include "options/codings.h"
#include "tests/kernels/levels.h"
#include "tests/support.h"

namespace quip::testing {

class Reference {
 public:
  explicit Reference(const LayerState& state) {
    using enum LayerState::Entry;
    const auto entry = [&](LayerState::Entry index, double absent) {
      const at::Tensor& tensor = state.tensors[index];
      return tensor.numel() != 0 ? tensor.to(at::kDouble) : at::full({1}, absent, at::kDouble);
    };
    const at::IntArrayRef header = state.header;
    const at::Tensor v = rotation(state.in_features(), header.slice(5, 4),
                                  state.tensors[kInFactors], state.tensors[kInPermutation]);
    const at::Tensor u = rotation(state.out_features(), header.slice(9, 4),
                                  state.tensors[kOutFactors], state.tensors[kOutPermutation]);
    const Coding& coding =
        find_coding(header[1] == 1 ? Codebook::kGrid : static_cast<Codebook>(header[1]), header[2]);
    const at::Tensor rows = entry(kRowScale, 1).view({-1, u.size(0), 1});
    const at::Tensor zero = header[1] == 1 ? rows[1] : at::full({1}, coding.top / 2.0, at::kDouble);
    const at::Tensor packed = state.tensors[kCodes].contiguous();
    const at::Tensor levels =
        at::tensor(
            kernels::testing::levels_of(coding, packed.data_ptr<uint8_t>(), u.size(0), v.size(0)))
            .view({u.size(0), v.size(0)});
    before_ = v * entry(kInScale, 1);
    after_ = entry(kOutScale, 1).unsqueeze(1) * at::mm(u.t(), rows[0] * (levels - zero));
    centre_ = entry(kCentre, 0);
    bias_ = entry(kBias, 0);
  }

  at::Tensor weight() const { return at::mm(after_, before_); }

  /// The worst error of `output` in units of what int8 activations and its type allow.
  double excess(const at::Tensor& input, const at::Tensor& output) const {
    const at::Tensor rotated = at::matmul(input.to(at::kDouble) - centre_, before_.t());
    const at::Tensor expected = at::matmul(rotated, after_.t()) + bias_;
    EXPECT_EQ(output.sizes(), expected.sizes());
    // Each activation is off by up to half a step, evenly. Six deviations of their sum are allowed.
    const at::Tensor step = rotated.abs().amax(-1, /*keepdim=*/true) / 127;
    const at::Tensor deviation = step * after_.norm(2, 1) / std::sqrt(12);
    const double epsilon = output.element_size() == 2 ? 0x1p-8 : 0x1p-20;
    const at::Tensor allowed = 6 * deviation + epsilon * (expected.abs() + bias_.abs());
    return ((output.to(at::kDouble) - expected).abs() / allowed).max().item<double>();
  }

 private:
  static at::Tensor rotation(int64_t features, at::IntArrayRef sizes, const at::Tensor& factors,
                             const at::Tensor& permutation) {
    at::Tensor matrix = at::eye(sizes[0] == 0 ? features : 1, at::kDouble);
    int64_t offset = 0;
    for (const int64_t size : sizes) {
      if (size == 0) break;
      matrix = at::kron(matrix,
                        factors.narrow(0, offset, size * size).view({size, size}).to(at::kDouble));
      offset += size * size;
    }
    matrix = matrix.narrow(1, 0, features);
    return permutation.numel() == 0 ? matrix : matrix.index_select(1, permutation.argsort());
  }

  at::Tensor before_;
  at::Tensor after_;
  at::Tensor centre_;
  at::Tensor bias_;
};

}  // namespace quip::testing
