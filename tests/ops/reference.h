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
    const at::Tensor rows = entry(kRowScale, 1).view({-1, u.size(0), 1});
    const at::Tensor inputs = entry(kInScale, 1).view({-1, v.size(1)});
    const bool is_banded = header.size() > 13;
    const std::vector<int64_t> one_band = {u.size(0), header[1] == 1 ? 0 : header[1], header[2]};
    const at::Tensor levels =
        centred_levels(state.tensors[kCodes], is_banded ? header.slice(13) : one_band, v.size(0),
                       header[1] == 1 ? rows[1] : at::Tensor());
    before_ = v * inputs[0];
    const at::Tensor out_scale = entry(kOutScale, 1).expand({u.size(1)});
    after_ = out_scale.unsqueeze(1) * at::mm(u.t(), rows[0] * levels);
    mean_rows_ = at::outer(out_scale, is_banded ? inputs[1] : at::zeros_like(inputs[0]));
    centre_ = state.tensors[kCentre].dim() == 2 ? entry(kCentre, 0).sum(0)
                                                : entry(kCentre, 0).expand({v.size(1)});
    bias_ = entry(kBias, 0);
    if (header[0] != 3) return;
    share_weights_ = inputs[0].square() * centre_;
    centre_output_ = out_scale * bias_[0];
    bias_ = bias_.slice(0, 1).sum(0);
  }

  at::Tensor weight() const {
    const at::Tensor coded = at::mm(after_, before_) + mean_rows_;
    return share_weights_.defined() ? coded.addr(centre_output_ - coded.mv(centre_), share_weights_)
                                    : coded;
  }

  /// The worst error of `output` in units of what int8 activations and its type allow.
  double excess(const at::Tensor& input, const at::Tensor& output) const {
    const at::Tensor x = input.to(at::kDouble);
    const at::Tensor terms =
        share_weights_.defined() ? x * share_weights_ : at::ones({1}, at::kDouble);
    const at::Tensor rest = x - terms.sum(-1, true) * centre_;
    const at::Tensor rotated = at::matmul(rest, before_.t());
    at::Tensor expected =
        at::matmul(rotated, after_.t()) + at::matmul(rest, mean_rows_.t()) + bias_;
    // The sizes of the terms that are summed in float32.
    at::Tensor sums = at::matmul(rest.abs(), mean_rows_.abs().t());
    if (share_weights_.defined()) {
      expected += terms.sum(-1, true) * centre_output_;
      sums += terms.abs().sum(-1, true) * centre_output_.abs();
    }
    EXPECT_EQ(output.sizes(), expected.sizes());
    // Each activation is off by up to half a step, evenly. Six deviations of their sum are allowed.
    const at::Tensor step = rotated.abs().amax(-1, /*keepdim=*/true) / 127;
    const at::Tensor deviation = step * after_.norm(2, 1) / std::sqrt(12);
    const double epsilon = output.element_size() == 2 ? 0x1p-8 : 0x1p-20;
    const at::Tensor allowed =
        6 * deviation + epsilon * (expected.abs() + bias_.abs()) + 0x1p-20 * sums;
    return ((output.to(at::kDouble) - expected).abs() / allowed).max().item<double>();
  }

 private:
  /// `bands` holds the rows, the codebook and the bits of each.
  static at::Tensor centred_levels(const at::Tensor& codes, at::IntArrayRef bands, int64_t columns,
                                   const at::Tensor& zero_points) {
    const at::Tensor packed = codes.contiguous();
    const uint8_t* next = packed.data_ptr<uint8_t>();
    std::vector<at::Tensor> parts;
    for (; !bands.empty(); bands = bands.slice(3)) {
      const Coding& coding = find_coding(static_cast<Codebook>(bands[1]), bands[2]);
      const at::Tensor levels =
          at::tensor(kernels::testing::levels_of(coding, next, bands[0], columns))
              .view({bands[0], columns})
              .to(at::kDouble);
      parts.push_back(zero_points.defined() ? levels - zero_points : levels - coding.top / 2.0);
      next += bands[0] * ((columns + 31) / 32) * 4 * coding.bits;
    }
    return at::cat(parts);
  }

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
  at::Tensor mean_rows_;
  at::Tensor centre_;
  at::Tensor share_weights_;
  at::Tensor centre_output_;
  at::Tensor bias_;
};

}  // namespace quip::testing
