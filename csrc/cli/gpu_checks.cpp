#include "cli/gpu_checks.h"

#include <ATen/ATen.h>
#include <quip/ops.h>
#include <quip/options.h>

#include "base/devices.h"
#include "base/dispatch.h"
#include "cli/layer_check.h"
#include "format/random_state.h"
#include "format/state.h"
#include "options/codings.h"

namespace quip::cli {
namespace {

LayerState random_layer(int64_t inputs, int64_t outputs, const kernels::Coding& coding,
                        bool rotate_outputs) {
  return format::random_state(inputs, outputs,
                              Options()
                                  .codebook(name_of(coding.codebook))
                                  .bits(coding.bits)
                                  .rotate_outputs(rotate_outputs));
}

/// Runs a layer of each coding. The input types take turns.
void check_layers(c10::Device device, int64_t inputs, int64_t outputs, at::IntArrayRef token_counts,
                  bool rotate_outputs = false) {
  constexpr at::ScalarType kTypes[] = {at::kHalf, at::kBFloat16, at::kFloat, at::kDouble};
  size_t turn = 0;
  for (const kernels::Coding& coding : kernels::kCodings) {
    const LayerState state = random_layer(inputs, outputs, coding, rotate_outputs);
    const std::vector<at::Tensor> tensors = moved_to(device, state.tensors);
    const at::ScalarType type = kTypes[turn++ % std::size(kTypes)];
    for (const int64_t tokens : token_counts) {
      const at::Tensor input = at::randn({tokens, inputs}).to(type);
      check_layer(state, input, linear(input.to(device), tensors, state.header).cpu());
    }
  }
}

/// A vocabulary's head, with a band of each coding, and its rows as an embedding looks them up.
void check_bands(c10::Device device) {
  constexpr int64_t kInputs = 520;
  const auto layer_of = [](int64_t rows, const kernels::Coding& coding) {
    const LayerState state = random_layer(kInputs, rows, coding, /*rotate_outputs=*/false);
    return format::restore(state.tensors, state.header);
  };
  const int64_t rows = format::kBandStep * std::ssize(kernels::kCodings);
  rounding::QuantizedMatrix head = layer_of(rows, kernels::kCodings[0]);
  head.transforms.mean_row = at::randn({kInputs}) / 10;
  head.bands.clear();
  for (const kernels::Coding& coding : kernels::kCodings) {
    head.transforms.row_scale
        .narrow(0, format::kBandStep * std::ssize(head.bands), format::kBandStep)
        .div_(coding.top);
    head.bands.push_back(layer_of(format::kBandStep, coding).bands[0]);
  }
  const LayerState state = format::store(head);
  const std::vector<at::Tensor> tensors = moved_to(device, state.tensors);
  for (const int64_t tokens : {1, 9}) {
    const at::Tensor input = at::randn({tokens, kInputs});
    check_layer(state, input, linear(input.to(device), tensors, state.header).cpu());
  }
  const at::Tensor found =
      quip::embedding(at::arange(rows).to(device), tensors, state.header).cpu();
  TORCH_CHECK(at::allclose(found, dequantize(state.tensors, state.header), 1e-3, 1e-3),
              "the rows that are looked up differ from the CPU's");
}

void check_packing(c10::Device device) {
  for (const kernels::Coding& coding : kernels::kCodings) {
    const at::Tensor codes = at::randint(1 << coding.bits, {50, 70}, at::kByte);
    TORCH_CHECK(pack(codes.to(device), coding.bits).cpu().equal(pack(codes, coding.bits)),
                "packing ", coding.bits, " bits differs from the CPU's");
    const LayerState state = random_layer(520, 200, coding, /*rotate_outputs=*/false);
    const at::Tensor weight = dequantize(moved_to(device, state.tensors), state.header).cpu();
    TORCH_CHECK(at::allclose(weight, dequantize(state.tensors, state.header), 1e-3, 1e-3),
                "decoding the ", state.codebook(), " at ", coding.bits,
                " bits differs from the CPU's");
  }
}

void check_rounding(c10::Device device) {
  const auto round_columns =
      find_operator<void(const at::Tensor&, const at::Tensor&, const at::Tensor&, int64_t)>(
          "quip::_round_columns");
  // Small binary fractions, whose sums are exact in any order.
  const at::Tensor weight = at::randint(61, {100, 200}, at::kFloat) / 4;
  const at::Tensor feedback = at::randint(-2, 3, {100, 100}, at::kFloat).tril(-1) / 16;
  for (const at::ScalarType type : {at::kFloat, at::kDouble}) {
    const auto codes_on = [&](c10::Device place) {
      const at::Tensor both = at::stack({weight, weight}).to(place, type);
      round_columns.call(both[0], both[1], feedback.to(place, type), /*bits=*/4);
      return both[0].cpu();
    };
    TORCH_CHECK(codes_on(device).equal(codes_on(at::kCPU)), "rounding in ", type,
                " differs from the CPU's");
  }
}

void check_trellis_search(c10::Device device) {
  using Tensor = const at::Tensor&;
  const auto round_trellis =
      find_operator<void(Tensor, Tensor, Tensor, Tensor, Tensor, int64_t)>("quip::_round_trellis");
  constexpr int64_t kRows = 70;
  const at::Tensor feedback = (at::randn({192, 192}) / 20).tril(-1) + at::eye(192);
  const at::Tensor variances = at::rand({192}) + 0.5;
  for (const int bits : {2, 3, 4}) {
    const double mid = find_coding(Codebook::kTrellis, bits).mid();
    const at::Tensor weight = at::randn({192, kRows}) * (mid / 2) + mid;
    const auto result_on = [&](c10::Device place) {
      const at::Tensor levels = weight.clone().to(place);
      const at::Tensor nibbles = at::zeros({2 + 32 * bits, kRows}, at::kByte).to(place);
      round_trellis.call(levels, nibbles, weight.to(place), feedback.to(place), variances.to(place),
                         bits);
      return at::cat({levels.cpu(), nibbles.to(at::kCPU, at::kFloat)});
    };
    TORCH_CHECK(result_on(device).equal(result_on(at::kCPU)), "the search at ", bits,
                " bits differs from the CPU's");
  }
}

// The sizes steer the planners in kernels/cuda, on devices of up to 256 multiprocessors.
constexpr GpuCheck kGpuChecks[] = {
    {"few tokens", [](c10::Device device) { check_layers(device, 520, 200, {1, 4, 7}); }},
    {"rotation in float32", [](c10::Device device) { check_layers(device, 521, 200, {1, 9}); }},
    {"bands and their look-up", check_bands},
    {"mma in small blocks", [](c10::Device device) { check_layers(device, 100, 200, {9, 70}); }},
    {"mma over slabs", [](c10::Device device) { check_layers(device, 2100, 200, {9, 70}); }},
    {"mma in large blocks", [](c10::Device device) { check_layers(device, 264, 8192, {2000}); }},
    {"rotated outputs",
     [](c10::Device device) { check_layers(device, 520, 200, {1, 9}, /*rotate_outputs=*/true); }},
    {"large shared memory",
     [](c10::Device device) {
       check_layers(device, 11'008, 256, {1, 9});
       check_layers(device, 28'672, 64, {1, 9});
     }},
    {"tokens wider than shared memory",
     [](c10::Device device) {
       check_layers(device, 32'767, 64, {9});
       check_layers(device, 64, 32'768, {9}, /*rotate_outputs=*/true);
     }},
    {"packing and decoding", check_packing},
    {"rounding to the grid", check_rounding},
    {"rounding to the trellis", check_trellis_search},
};

}  // namespace

std::vector<std::string> describe_gpus() {
  const auto gpus = c10::Dispatcher::singleton().findSchema({"quip::_gpus", ""});
  if (!gpus) return {};
  return gpus->typed<std::vector<std::string>()>().call();
}

std::span<const GpuCheck> gpu_checks() { return kGpuChecks; }

}  // namespace quip::cli
