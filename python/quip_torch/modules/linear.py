"""The quantized linear layer."""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor, nn
from typing_extensions import Self, Unpack

from quip_torch.base.host import Host
from quip_torch.base.options import Options, encode
from quip_torch.library import ops
from quip_torch.modules import dense, prepared
from quip_torch.modules.matrix import QuIPMatrix
from quip_torch.modules.quantized import outline_of, remember
from quip_torch.modules.state import State, named_state


def _rebuild_conv1d(module: nn.Module) -> None:
    vars(module).update(zip(("nx", "nf"), module.get_parameter("weight").shape, strict=True))


@dense.adapts("torch.nn.Linear", dense.one_matrix("", "linear"))
@dense.adapts(
    "transformers.pytorch_utils.Conv1D",
    dense.one_matrix("", "linear", transposed=True),
    rebuild=_rebuild_conv1d,
)
class QuIPLinear(QuIPMatrix, nn.Linear):  # type: ignore[misc,override]
    """A linear layer at 2, 3, 4, 6 or 8 bits per weight. The output has the input's type.

    It is an nn.Linear so that other libraries, such as PEFT, treat it as one.
    """

    @classmethod
    def from_linear(cls, linear: nn.Module, inputs: Tensor, **options: Unpack[Options]) -> Self:
        """A quantized copy of an nn.Linear or Conv1D, for inputs like these (..., in_features)."""
        kind = dense.linear_class(linear)
        if kind is None:
            raise TypeError(
                f"quip: linear must be an nn.Linear or a Conv1D, got a {type(linear).__name__}"
            )
        if not isinstance(inputs, Tensor):
            raise TypeError(f"quip: inputs must be a tensor, got a {type(inputs).__name__}")
        weight, bias = dense.weight_and_bias(linear)
        with Host().serve() as handle:
            tensors = ops._quantize_layer(handle, encode(options), weight, bias, inputs.detach())
        layer = cls(named_state(tensors), weight.dtype).train(linear.training)
        remember(layer, kind, {name: outline_of(getattr(linear, name)) for name in _PARAMETERS})
        return layer

    @classmethod
    def convert(cls, layer: nn.Module, state: State) -> Self:
        """Turns a layer of the state's shape into one of this class, in place."""
        dtype = None
        if not isinstance(layer, cls):
            dtype = dense.weight_and_bias(layer)[0].dtype
            dense.replace_class(layer, cls, _PARAMETERS)
        assert isinstance(layer, cls)
        layer.set_state(state, dtype)
        return layer

    def forward(self, input: Tensor) -> Tensor:
        if not torch.jit.is_scripting():  # type: ignore[attr-defined]
            is_nested = input.is_nested is True  # Under torch.fx it is a proxy.
            if is_nested:
                return self._on_nested(input)
            handle = prepared.handle_for(self, input)
            if handle is not None:
                return prepared.linear(input, handle)
        output: Tensor = torch.ops.quip.linear(input, self.state(), self.header_values)
        return output

    def _on_nested(self, input: Tensor) -> Tensor:
        def multiply(rows: Tensor) -> Tensor:
            return QuIPLinear.forward(self, rows)

        if input.layout == torch.jagged:
            edges = input.offsets(), input.lengths()  # type: ignore[attr-defined]
            return torch.nested.nested_tensor_from_jagged(multiply(input.values()), *edges)
        return torch.nested.as_nested_tensor([multiply(rows) for rows in input.unbind()])


_PARAMETERS = ("weight", "bias")


def layers_for(
    matrices: Iterable[dense.Matrix], states: Mapping[str, State], kind: type[QuIPMatrix]
) -> nn.ModuleDict:
    """A `kind` for each of one module's matrices, by its child's name: dense if it has no state."""
    layers = nn.ModuleDict()
    for matrix in matrices:
        layer: nn.Module
        if matrix.child in states:
            layer = kind._standing_for(matrix, states[matrix.child])
        else:
            layer = nn.Linear(matrix.shape[1], matrix.shape[0], bias=False, device="meta")
            learns = matrix.module.get_parameter(matrix.parameter).requires_grad
            for name, values in (("weight", matrix.weight), ("bias", matrix.bias)):
                if values is not None:
                    setattr(layer, name, nn.Parameter(values.clone(), learns))
        layers[matrix.child] = layer.train(matrix.module.training)
    return layers
