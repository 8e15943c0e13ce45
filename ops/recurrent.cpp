#include "ops/recurrent.h"

#include <ATen/ATen.h>
#include <quip/ops.h>

#include <algorithm>
#include <span>

#include "format/header.h"
#include "ops/registration.h"

namespace quip::ops {
namespace {

using Tensors = std::vector<at::Tensor>;
using Multiply = RecurrentMatrix::Multiply;

/// `state` is h for a GRU, and h and c for an LSTM. `gates` is the input's share of the gates.
Tensors next_state(const at::Tensor& gates, const Tensors& state, const Multiply& recur,
                   const Multiply& project) {
  if (state.size() == 1) {
    const Tensors given = gates.chunk(3, 1);
    const Tensors own = recur(state[0]).chunk(3, 1);
    const at::Tensor fresh = at::addcmul(given[2], (given[0] + own[0]).sigmoid(), own[2]).tanh();
    return {at::lerp(fresh, state[0], (given[1] + own[1]).sigmoid())};
  }
  const at::Tensor sums = gates + recur(state[0]);
  const int64_t width = state[1].size(1);
  const Tensors open = sums.sigmoid().chunk(4, 1);  // input, forget, unused, output
  const at::Tensor cell =
      at::addcmul(open[1] * state[1], open[0], sums.narrow(1, 2 * width, width).tanh());
  const at::Tensor output = open[3] * cell.tanh();
  return {project ? project(output) : output, cell};
}

/// Runs one direction of one layer over its `steps`, each (active sequences, gates). Returns each
/// step's output, and advances `state`.
Tensors scan(const Tensors& steps, bool backwards, Tensors& state, const Multiply& recur,
             const Multiply& project) {
  Tensors outputs(steps.size());
  for (size_t count = 0; count < steps.size(); ++count) {
    const size_t time = backwards ? steps.size() - 1 - count : count;
    // Packed sequences are sorted by length, so those that have ended, or not begun, come last.
    const int64_t active = steps[time].size(0);
    const bool is_full = active == state[0].size(0);
    Tensors next = state;
    for (at::Tensor& part : next) part = is_full ? part : part.slice(0, 0, active);
    next = next_state(steps[time], next, recur, project);
    outputs[time] = next[0];
    for (size_t part = 0; part < state.size(); ++part) {
      state[part] = is_full ? next[part] : at::cat({next[part], state[part].slice(0, active)});
    }
  }
  return outputs;
}

/// `matrices` are the recurrent one, and then the projection if there is one.
Tensors scan(const Tensors& steps, bool backwards, Tensors& state,
             std::span<const RecurrentMatrix> matrices) {
  const auto scan_with = [&](Tensors& from, const std::function<Multiply(size_t)>& multiply) {
    return scan(steps, backwards, from, multiply(0), matrices.size() > 1 ? multiply(1) : nullptr);
  };
  if (!matrices[0].one_step) {
    return scan_with(state, [&](size_t index) { return matrices[index].all_steps; });
  }
  std::vector<Tensors> inputs(matrices.size());
  Tensors trial = state;
  scan_with(trial, [&](size_t index) {
    return [&, index](const at::Tensor& rows) {
      return matrices[index].one_step(inputs[index].emplace_back(rows));
    };
  });
  for (size_t index = 0; index < matrices.size(); ++index) {
    // A batch of one, so that no attention mask seems to fit these rows.
    matrices[index].all_steps(at::cat(std::exchange(inputs[index], {})).unsqueeze(0));
  }
  return scan_with(state, [&](size_t index) { return matrices[index].one_step; });
}

void check_recurrent(const at::Tensor& input, bool is_packed, at::TensorList hidden,
                     int64_t num_layers, bool bidirectional, bool batch_first) {
  TORCH_CHECK_VALUE(hidden.size() == 1 || hidden.size() == 2,
                    "quip: hidden must hold one tensor for a GRU or two for an LSTM, got ",
                    hidden.size());
  TORCH_CHECK_VALUE(num_layers > 0, "quip: num_layers must be at least 1, got ", num_layers);
  const int64_t dims = is_packed ? 2 : 3;
  TORCH_CHECK_VALUE(input.dim() == dims && input.sym_size(batch_first && !is_packed ? 1 : 0) > 0,
                    "quip: input must have ", dims, " dimensions and a time step, got shape ",
                    input.sym_sizes());
  const int64_t passes = num_layers * (bidirectional ? 2 : 1);
  for (const at::Tensor& part : hidden) {
    const bool fits = part.dim() == 3 && part.sym_size(0) == passes &&
                      (is_packed || part.sym_size(1) == input.sym_size(batch_first ? 0 : 1));
    TORCH_CHECK_VALUE(fits, "quip: a hidden state must have shape (", passes,
                      ", the input's batch, features), got ", part.sym_sizes());
  }
}

at::Tensor multiply_matrix(const LayerState& matrix, const at::Tensor& rows) {
  if (!matrix.header.empty()) return quip::linear(rows, matrix.tensors, matrix.header);
  const at::Tensor product = at::linear(rows, matrix.tensors[0].to(rows.scalar_type()));
  const at::Tensor& bias = matrix.tensors[1];
  return bias.numel() == 0 ? product : product + bias.to(rows.scalar_type());
}

Tensors recurrent_anywhere(const at::Tensor& input, const Optional<at::Tensor>& batch_sizes,
                           at::TensorList hidden, at::TensorList states, at::IntArrayRef headers,
                           int64_t num_layers, double dropout, bool train, bool bidirectional,
                           bool batch_first) {
  std::vector<RecurrentMatrix> matrices;
  for (LayerState& matrix : split_matrices(states, headers)) {
    matrices.push_back({std::bind_front(multiply_matrix, std::move(matrix))});
  }
  return run_recurrent(input, batch_sizes, hidden, matrices, num_layers, dropout, train,
                       bidirectional, batch_first);
}

Tensors recurrent_meta(const at::Tensor& input, const Optional<at::Tensor>& batch_sizes,
                       at::TensorList hidden, at::TensorList /*states*/,
                       at::IntArrayRef /*headers*/, int64_t num_layers, double /*dropout*/,
                       bool /*train*/, bool bidirectional, bool batch_first) {
  check_recurrent(input, batch_sizes.has_value(), hidden, num_layers, bidirectional, batch_first);
  std::vector<c10::SymInt> sizes = input.sym_sizes().vec();
  sizes.back() = hidden[0].sym_size(2) * (bidirectional ? 2 : 1);
  Tensors results = {at::empty_symint(sizes, input.options())};
  for (const at::Tensor& part : hidden) {
    results.push_back(at::empty_symint(part.sym_sizes(), input.options()));
  }
  return results;
}

Tensors recurrent_autograd(const at::Tensor& input, const Optional<at::Tensor>& batch_sizes,
                           at::TensorList hidden, at::TensorList states, at::IntArrayRef headers,
                           int64_t num_layers, double dropout, bool train, bool bidirectional,
                           bool batch_first) {
  if (needs_gradient({input}) || needs_gradient(hidden) || needs_gradient(states)) {
    return recurrent_anywhere(input, batch_sizes, hidden, states, headers, num_layers, dropout,
                              train, bidirectional, batch_first);
  }
  static const auto op = find_operator<decltype(recurrent_autograd)>("quip::recurrent");
  const at::AutoDispatchBelowADInplaceOrView below_autograd;
  return op.call(input, batch_sizes, hidden, states, headers, num_layers, dropout, train,
                 bidirectional, batch_first);
}

}  // namespace

std::vector<LayerState> split_matrices(at::TensorList states, at::IntArrayRef headers) {
  std::vector<LayerState> matrices;
  while (!headers.empty() || !states.empty()) {
    const bool is_dense = !headers.empty() && headers[0] == 0;
    const size_t tensors = is_dense ? 2 : LayerState::kEntryCount;
    const size_t fields = is_dense ? 1 : format::kHeaderSize;
    TORCH_CHECK_VALUE(states.size() >= tensors && headers.size() >= fields,
                      "quip: states and headers must describe whole matrices, got ", states.size(),
                      " tensors and ", headers.size(), " integers for the last");
    matrices.push_back(
        {states.slice(0, tensors).vec(), headers.slice(0, is_dense ? 0 : fields).vec()});
    states = states.slice(tensors);
    headers = headers.slice(fields);
  }
  return matrices;
}

Tensors run_recurrent(const at::Tensor& input, const Optional<at::Tensor>& batch_sizes,
                      at::TensorList hidden, const std::vector<RecurrentMatrix>& matrices,
                      int64_t num_layers, double dropout, bool train, bool bidirectional,
                      bool batch_first) {
  const c10::impl::ExcludeDispatchKeyGuard no_autocast(c10::autocast_dispatch_keyset);
  check_recurrent(input, batch_sizes.has_value(), hidden, num_layers, bidirectional, batch_first);
  const int64_t directions = bidirectional ? 2 : 1;
  const auto passes = static_cast<size_t>(num_layers * directions);
  const size_t each = matrices.size() / passes;
  TORCH_CHECK_VALUE(each * passes == matrices.size() && each >= 2 && each <= hidden.size() + 1,
                    "quip: each of the ", passes, " layers and directions must have two matrices, ",
                    "or three in an LSTM, got ", matrices.size(), " in all");
  std::vector<int64_t> active;
  if (batch_sizes) {
    const at::Tensor sizes = batch_sizes->to(at::kCPU, at::kLong).contiguous();
    active.assign(sizes.data_ptr<int64_t>(), sizes.data_ptr<int64_t>() + sizes.numel());
  }
  const int64_t time_dim = batch_first ? 1 : 0;

  at::Tensor values = input;
  std::vector<Tensors> final_states(hidden.size());
  for (int64_t layer = 0; layer < num_layers; ++layer) {
    if (layer > 0) values = at::dropout(values, dropout, train);
    Tensors outputs;
    for (int64_t pass = layer * directions; pass < (layer + 1) * directions; ++pass) {
      const auto own = std::span(matrices).subspan(pass * each, each);
      const at::Tensor gates = own[0].all_steps(values);
      Tensors state;
      for (const at::Tensor& part : hidden) state.push_back(part[pass].to(input.scalar_type()));
      const Tensors steps =
          scan(batch_sizes ? gates.split_with_sizes(active) : gates.unbind(time_dim),
               /*backwards=*/pass % directions == 1, state, own.subspan(1));
      outputs.push_back(batch_sizes ? at::cat(steps) : at::stack(steps, time_dim));
      for (size_t part = 0; part < state.size(); ++part) final_states[part].push_back(state[part]);
    }
    values = at::cat(outputs, -1);
  }
  Tensors results = {values};
  for (const Tensors& parts : final_states) results.push_back(at::stack(parts));
  return results;
}

TORCH_LIBRARY_FRAGMENT(quip, m) {
  m.def(
      "recurrent(Tensor input, Tensor? batch_sizes, Tensor[] hidden, Tensor[] states, "
      "int[] headers, int num_layers, float dropout, bool train, bool bidirectional, "
      "bool batch_first) -> Tensor[]");
  register_on_devices(m, "recurrent", TORCH_FN(recurrent_anywhere));
  m.impl("recurrent", c10::DispatchKey::Meta, TORCH_FN(recurrent_meta));
  m.impl("recurrent", c10::DispatchKey::Autograd, TORCH_FN(recurrent_autograd));
}

}  // namespace quip::ops
