#include "model/tuning/packed_layer.h"

#include <ATen/ATen.h>
#include <quip/ops.h>
#include <torch/csrc/autograd/custom_function.h>

#include "base/exact_math.h"
#include "format/state.h"
#include "ops/linear.h"

namespace quip::model::tuning {
namespace {

using rounding::QuantizedMatrix;
using rounding::Transforms;
using torch::autograd::variable_list;

/// The layer row_scale * (levels - mid) · V(in_scale * x), with nothing around it.
LayerState codes_alone(QuantizedMatrix matrix) {
  Transforms& own = matrix.transforms;
  own.centre = own.centre_output = own.bias = own.out_scale = at::Tensor();
  if (own.mean_row.defined()) own.mean_row = at::zeros_like(own.mean_row);
  return format::store(matrix);
}

/// The gradients at the tokens, in_scale, row_scale and the centre's output.
/// It follows the formula in kernels/layer.h, in which a token is a share of the centre and a rest.
variable_list layer_gradients(const QuantizedMatrix& matrix, const at::Tensor& given_tokens,
                              const at::Tensor& given_outputs, const at::Tensor& given_gradient) {
  const Transforms& own = matrix.transforms;
  // Gradients are noisy enough to bear bfloat16, but could leave the range of float16.
  const auto type = given_tokens.scalar_type() == at::kBFloat16 ? at::kBFloat16 : at::kFloat;
  const at::Tensor tokens = given_tokens.to(type);
  const at::Tensor at_outputs = given_gradient.to(type);
  const auto or_zeros = [](const at::Tensor& vector, const at::Tensor& like) {
    return vector.defined() ? vector : at::zeros_like(like);
  };
  const auto pair = [&](const at::Tensor& first, const at::Tensor& second) {
    return at::stack({first, second}).to(type);
  };
  const auto column_dots = [](const at::Tensor& a, const at::Tensor& b) {
    return (a * b).sum(0).to(at::kFloat);
  };
  const at::Tensor centre = or_zeros(own.centre, own.in_scale);
  const at::Tensor share_weights = own.in_scale.square() * centre;
  const at::Tensor mean_row = or_zeros(own.mean_row, centre);
  const at::Tensor centre_output = or_zeros(own.centre_output, own.row_scale);
  const at::Tensor out_scale =
      own.out_scale.defined() ? own.out_scale : at::ones_like(own.row_scale);

  // Beside the codes, two numbers of a token reach the outputs: its share, and mean_row · rest.
  const at::Tensor readers = pair(share_weights, mean_row - mean_row.dot(centre) * share_weights);
  const at::Tensor writers = pair(out_scale * centre_output, out_scale);
  const at::Tensor numbers = tokens.mm(readers.t());
  const at::Tensor shares = numbers.select(1, 0);
  const at::Tensor at_numbers = at_outputs.mm(writers.t());
  const at::Tensor at_writers =
      at::cat({numbers, at::ones_like(numbers)}, 1).t().mm(at_outputs).to(at::kFloat);
  const at::Tensor beside_codes = out_scale * (centre_output * at_writers[0] + at_writers[1]) +
                                  or_zeros(own.bias, out_scale) * at_writers[2];
  const at::Tensor at_log_rows = column_dots(at_outputs, given_outputs.to(type)) - beside_codes;

  const LayerState codes = codes_alone(matrix);
  const at::Tensor at_rest =
      ops::linear_backward(own.out_scale.defined() ? at_outputs * out_scale.to(type) : at_outputs,
                           codes.tensors, codes.header);
  const at::Tensor rest = tokens.addr(shares, centre.to(type), /*beta=*/1, /*alpha=*/-1);
  at_numbers.select(1, 0).sub_(at_rest.mm(centre.to(type).unsqueeze(1)).squeeze(1));
  const at::Tensor at_shares =
      at_numbers.slice(1, 0, 1) - at_numbers.slice(1, 1) * mean_row.dot(centre).to(type);
  const at::Tensor at_log_inputs =
      column_dots(at_rest, rest) + 2 * share_weights * at_shares.t().mm(tokens)[0];

  const auto over = [](const at::Tensor& gradient, const at::Tensor& scale) {
    return at::where(scale == 0, scale, gradient / scale);
  };
  return {at::addmm(at_rest, at_numbers, readers).to(given_tokens.scalar_type()),
          over(at_log_inputs, own.in_scale), over(at_log_rows, own.row_scale),
          out_scale * at_writers[0]};
}

struct PackedFunction : torch::autograd::Function<PackedFunction> {
  /// `leaves` are the tensors that layer_gradients lists.
  static at::Tensor forward(torch::autograd::AutogradContext* context, at::TensorList leaves,
                            const LayerState& state) {
    at::Tensor outputs = quip::linear(leaves[0], state.tensors, state.header);
    // The model may go on to write to the outputs.
    context->save_for_backward({leaves[0], outputs.clone()});
    context->saved_data["state"] = state.tensors;
    context->saved_data["header"] = state.header;
    return outputs;
  }

  static variable_list backward(torch::autograd::AutogradContext* context,
                                const variable_list& gradients) {
    const ExactMath exact;
    const at::DisableRecordFunctionGuard unwatched;
    const variable_list saved = context->get_saved_variables();
    variable_list all =
        layer_gradients(format::restore(context->saved_data["state"].toTensorVector(),
                                        context->saved_data["header"].toIntVector()),
                        saved[0], saved[1], gradients[0]);
    all.emplace_back();
    return all;
  }
};

}  // namespace

bool runs_packed(const Transforms& transforms) {
  return transforms.output.factors.empty() && !transforms.output.permutation.defined();
}

at::Tensor packed_linear(const QuantizedMatrix& matrix, const at::Tensor& tokens) {
  const Transforms& own = matrix.transforms;
  const variable_list leaves = {
      tokens, own.in_scale, own.row_scale,
      own.centre_output.defined() ? own.centre_output : at::zeros_like(own.row_scale)};
  return PackedFunction::apply(at::TensorList(leaves), format::store(matrix));
}

at::Tensor packed_rows(const QuantizedMatrix& matrix, const at::Tensor& rows) {
  const Transforms& own = matrix.transforms;
  // It is 1, and has the gradient of the scale's logarithm.
  const auto gain = [](const at::Tensor& scale) {
    return 1 + (scale - scale.detach()) / scale.detach().masked_fill(scale == 0, 1);
  };
  const LayerState codes = codes_alone(matrix);
  const at::Tensor coded = quip::embedding(rows, codes.tensors, codes.header) * gain(own.in_scale);
  return own.whole_rows(coded * gain(own.row_scale.index_select(0, rows)).unsqueeze(1), rows);
}

}  // namespace quip::model::tuning
