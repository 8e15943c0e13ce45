#include "tests/fuzz/target.h"

#include <ATen/ATen.h>
#include <quip/quip.h>
#include <sys/mman.h>

#include <array>
#include <cstdint>
#include <fstream>

#include "base/message.h"
#include "kernels/layout.h"
#include "tests/format/saved_net.h"

namespace quip::testing {
namespace {

/// Reads the bytes as a series of choices. It starts again at their end.
class Choices {
 public:
  explicit Choices(std::string_view bytes) : bytes_(bytes) {}

  uint8_t byte() { return bytes_.empty() ? 0 : bytes_[next_++ % bytes_.size()]; }
  int64_t below(int64_t count) { return byte() % count; }

  int64_t integer() {
    constexpr std::array<int64_t, 9> kEdges = {
        -1, 256, 257, 1 << 20, (1 << 20) + 1, INT32_MAX, int64_t{1} << 32, INT64_MAX, INT64_MIN};
    return below(2) == 0 ? below(70) : kEdges[below(kEdges.size())];
  }
  int64_t mostly(int64_t usual) { return below(8) == 0 ? integer() : usual; }

  at::ScalarType type() {
    constexpr std::array kTypes = {at::kFloat, at::kBFloat16, at::kHalf, at::kDouble,
                                   at::kLong,  at::kInt,      at::kByte, at::kComplexFloat};
    return kTypes[below(kTypes.size())];
  }

  /// Any bits at all, or small numbers. Some are views.
  at::Tensor tensor(at::IntArrayRef shape, at::ScalarType type) {
    const bool is_raw = below(4) == 0;
    at::Tensor values = at::empty(shape, at::dtype(is_raw ? type : at::kByte));
    std::generate_n(static_cast<uint8_t*>(values.data_ptr()), values.nbytes(),
                    [&] { return is_raw || type == at::kByte ? byte() : below(8); });
    values = values.to(type);
    return below(4) == 0 ? at::stack({values, values}, -1).select(-1, 1) : values;
  }
  at::Tensor any_tensor() {
    std::vector<int64_t> shape(below(5));
    for (int64_t& size : shape) size = below(12);
    return tensor(shape, type());
  }
  at::Tensor mostly(at::IntArrayRef shape, at::ScalarType usual) {
    return below(8) == 0 ? any_tensor() : tensor(shape, below(4) == 0 ? type() : usual);
  }

 private:
  std::string_view bytes_;
  size_t next_ = 0;
};

struct Side {
  explicit Side(Choices& choose) {
    const int64_t count = choose.below(5);
    for (int64_t i = 0; i < count; ++i) {
      sizes[i] = 1 + choose.below(count <= 2 ? 40 : 6);
      width *= sizes[i];
      factor_elements += sizes[i] * sizes[i];
    }
    if (count == 0) width += choose.byte();
    features = count == 0 ? width : width - choose.below(width);
  }
  std::array<int64_t, 4> sizes = {};
  int64_t width = 1, features = 0, factor_elements = 0;
};

int64_t any_width(Choices& choose, bool on_grid) {
  constexpr std::array<int64_t, 5> kWidths = {2, 3, 4, 6, 8};
  return kWidths.at(choose.below(on_grid ? 5 : 3));
}

/// Sizes that fit each other, so that the kernels get to see the values.
LayerState whole_state(Choices& choose) {
  const Side in(choose), out(choose);
  const int64_t codebook = choose.below(3);
  const int64_t bits = any_width(choose, /*on_grid=*/codebook != 2);
  const auto real = [&](at::IntArrayRef shape) { return choose.tensor(shape, at::kBFloat16); };
  const auto optional = [&](int64_t size, at::ScalarType type) {
    return choose.tensor({choose.below(2) * size}, type);
  };
  LayerState state;
  state.header = {1, codebook, bits, in.features, out.features};
  for (const Side& side : {in, out}) {
    state.header.insert(state.header.end(), side.sizes.begin(), side.sizes.end());
  }
  state.tensors = {choose.tensor({kernels::row_tiles(out.width), kernels::column_tiles(in.width),
                                  bits, kernels::kPlaneBytes},
                                 at::kByte),
                   codebook != 1 ? real({out.width}) : real({2, out.width}),
                   real({in.features}),
                   optional(in.features, at::kBFloat16),
                   optional(out.features, at::kBFloat16),
                   optional(out.features, at::kFloat),
                   real({in.factor_elements}),
                   optional(in.features, at::kInt),
                   real({out.factor_elements}),
                   optional(out.features, at::kInt)};
  return state;
}

/// The same in version 2, with the inputs of `state`. The first band is the narrowest.
LayerState in_bands(LayerState state, Choices& choose) {
  using enum LayerState::Entry;
  const int64_t column_tiles = state.tensors[kCodes].size(1);
  const int64_t last_rows = 1 + choose.below(70);
  const int64_t last_bits = any_width(choose, /*on_grid=*/true);
  const int64_t rows = 64 + last_rows;
  std::vector<int64_t>& header = state.header;
  header = {2, 2, 2, header[3], rows, header[5], header[6], header[7], header[8], 0, 0, 0, 0};
  header.insert(header.end(), {64, 2, 2, last_rows, 0, last_bits});
  const int64_t planes =
      column_tiles * (kernels::row_tiles(64) * 2 + kernels::row_tiles(last_rows) * last_bits);
  state.tensors[kCodes] = choose.tensor({planes * kernels::kPlaneBytes}, at::kByte);
  state.tensors[kRowScale] = choose.tensor({rows}, at::kBFloat16);
  state.tensors[kInScale] = choose.tensor({2, state.in_features()}, at::kBFloat16);
  state.tensors[kBias] = choose.tensor({choose.below(2) * rows}, at::kFloat);
  for (const auto entry : {kOutScale, kOutFactors, kOutPermutation})
    state.tensors[entry] = at::empty({0});
  return state;
}

/// The same in version 3.
void add_centre_output(LayerState& state, Choices& choose) {
  state.header[0] = 3;
  state.tensors[LayerState::kCentre] = choose.tensor({state.in_features()}, at::kBFloat16);
  state.tensors[LayerState::kBias] =
      choose.tensor({1 + choose.below(2), state.out_features()}, at::kFloat);
}

void damage(LayerState& state, Choices& choose) {
  const auto any_of = [&](auto& items) -> auto& {
    return items[choose.below(static_cast<int64_t>(items.size()))];
  };
  if (choose.below(4) == 0) any_of(state.header) = choose.integer();
  if (choose.below(4) == 0) any_of(state.tensors) = choose.any_tensor();
  if (choose.below(32) == 0) state.header.resize(choose.below(15));
  if (choose.below(32) == 0) state.tensors.resize(choose.below(12));
}

void call_on_state(Choices& choose) {
  LayerState state = whole_state(choose);
  if (choose.below(4) == 0) state = in_bands(state, choose);
  if (choose.below(2) == 0) add_centre_output(state, choose);
  const at::Tensor input = choose.mostly({choose.below(40), state.in_features()}, at::kFloat);
  const at::Tensor indices = choose.mostly({choose.below(4)}, at::kLong);
  damage(state, choose);
  const int64_t call = choose.below(4);
  if (call == 0) dequantize(state.tensors, state.header);
  if (call == 1) embedding(indices, state.tensors, state.header);
  if (call > 1) linear(input, state.tensors, state.header);
}

void call_on_stack(Choices& choose) {
  LayerState layer = whole_state(choose);
  if (choose.below(2) == 0) add_centre_output(layer, choose);
  LayerState other = layer;
  at::Tensor& scales = other.tensors[LayerState::kInScale];
  scales = scales * 2;
  LayerState state = stack({layer, other, layer});
  const int64_t tokens = choose.below(20);
  const at::Tensor input = choose.mostly({tokens, state.in_features()}, at::kFloat);
  const at::Tensor experts = choose.mostly({tokens, choose.below(4)}, at::kInt);
  damage(state, choose);
  if (choose.below(4) == 0) dequantize(state.tensors, state.header);
  gather_linear(input, experts, state.tensors, state.header);
}

void call_packing(Choices& choose) {
  const int64_t rows = choose.below(40);
  const int64_t columns = choose.below(70);
  const at::Tensor codes = choose.mostly({rows, columns}, at::kByte);
  const at::Tensor packed = pack(codes, choose.mostly(any_width(choose, /*on_grid=*/true)));
  unpack(choose.mostly(packed.sizes(), at::kByte), choose.mostly(rows), choose.mostly(columns));
}

void call_kronecker(Choices& choose) {
  std::vector<at::Tensor> factors(choose.below(4));
  int64_t width = 1;
  for (at::Tensor& factor : factors) {
    const int64_t size = 1 + choose.below(6);
    factor = choose.mostly({size, size}, at::kFloat);
    width *= size;
  }
  Optional<at::Tensor> permutation;
  if (choose.below(2) == 0) permutation = choose.mostly({width}, at::kLong);
  kronecker(choose.mostly({choose.below(3), width}, at::kFloat), factors, permutation,
            choose.below(2) == 0);
}

void call_rounding(Choices& choose) {
  constexpr std::array kRoundings = {"ldlq", "nearest", "stochastic", "greedy", "ldlq_rg"};
  const int64_t columns = choose.below(12);
  const at::Tensor weight = choose.mostly({choose.below(12), columns}, at::kFloat);
  const at::Tensor inputs = choose.mostly({choose.below(24), columns}, at::kFloat);
  Options options;
  options.bits(static_cast<double>(choose.mostly(2)))
      .rounding(kRoundings[choose.below(kRoundings.size())]);
  const int64_t call = choose.below(4);
  if (call == 0) {
    round_to_grid(weight, choose.mostly({columns, columns}, at::kFloat), options);
  } else if (call == 1) {
    round_to_grid(weight, at::diag(choose.tensor({columns}, at::kDouble) + 1), options);
  } else {
    options.recipe(call == 2 ? "paper" : "default");
    if (choose.below(2) == 0) options.codebook("trellis").rounding(std::nullopt);
    quantize_linear(weight, choose.mostly({weight.dim() == 0 ? 0 : weight.size(0)}, at::kFloat),
                    inputs, options);
  }
}

void load_and_run(std::string_view bytes) {
  static const std::string path = c10::str("/proc/self/fd/", memfd_create("checkpoint", 0));
  std::ofstream(path, std::ios::binary) << bytes;
  SavedNet net;
  quip::load(net, path);
  net.forward(net.example);
}

}  // namespace

std::string fuzz(std::string_view bytes) try {
  constexpr std::array kCalls = {call_on_state, call_on_state,  call_on_state, call_on_stack,
                                 call_packing,  call_kronecker, call_rounding};
  const at::NoGradGuard no_grad;
  if (bytes.size() > sizeof(uint64_t) && bytes[sizeof(uint64_t)] == '{') {
    load_and_run(bytes);
  } else {
    Choices choose(bytes);
    kCalls[choose.below(kCalls.size())](choose);
  }
  return {};
} catch (const c10::Error& error) {
  if (!message_of(error).starts_with("quip: ")) throw;
  return message_of(error);
}

}  // namespace quip::testing

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer's name.
extern "C" int LLVMFuzzerTestOneInput(const char* data, size_t size) {
  quip::testing::fuzz({data, size});
  return 0;
}
