"""The quantized linear layer. Every other quantized module keeps its matrices in such layers."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import Self, Unpack

from quip_torch import dense
from quip_torch.computed import computed
from quip_torch.host import Host
from quip_torch.library import ops
from quip_torch.modules.state import ENTRIES, State, beside, check_shape, check_state, named_state
from quip_torch.options import Options, encode
from quip_torch.products import Operand, Window


def change_class(module: nn.Module, kind: type[nn.Module], spent: Iterable[str]) -> None:
    """In place, so that the module keeps its hooks, its mode and every parent that holds it."""
    for name in spent:
        if hasattr(module, name):
            delattr(module, name)
    module.__class__ = kind


class QuIPLinear(nn.Module):
    """A linear layer at 2, 3, 4, 6 or 8 bits per weight. The output has the input's type.

    It holds buffers and no parameters. They move between devices but keep their types.
    """

    codes: Tensor
    row_scale: Tensor
    in_scale: Tensor
    centre: Tensor
    out_scale: Tensor
    out_bias: Tensor
    in_factors: Tensor
    in_permutation: Tensor
    out_factors: Tensor
    out_permutation: Tensor
    weight_sample: Tensor

    __jit_unused_properties__ = ["weight", "bias"]

    def __init__(self, state: State, dtype: torch.dtype = torch.float32) -> None:
        """`state` is a state_dict of this class. `dtype` is that of the weight it stands for."""
        super().__init__()
        self.set_state(state, dtype)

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
        return cls(named_state(tensors), weight.dtype).train(linear.training)

    @classmethod
    def convert(cls, layer: nn.Module, state: State) -> Self:
        """Turns a layer of the state's shape into one of this class, in place."""
        dtype = None
        if not isinstance(layer, cls):
            dtype = dense.weight_and_bias(layer)[0].dtype
            change_class(layer, cls, ("weight", "bias"))
        assert isinstance(layer, cls)
        layer.set_state(state, dtype)
        return layer

    def set_state(self, state: State, dtype: torch.dtype | None = None) -> None:
        # The operators take the header as integers, which a compiler then knows as constants.
        self.header_values = check_state(state)
        self.bits, self.in_features, self.out_features = self.header_values[2:5]
        for name in ENTRIES:
            self.register_buffer(name, state[name])
        sample = torch.zeros((), dtype=dtype or self.weight_sample.dtype, device=self.codes.device)
        self.register_buffer("weight_sample", sample, persistent=False)

    def state(self) -> list[Tensor]:
        """The operators' argument of that name."""
        return [
            self.codes,
            self.row_scale,
            self.in_scale,
            self.centre,
            self.out_scale,
            self.out_bias,
            self.in_factors,
            self.in_permutation,
            self.out_factors,
            self.out_permutation,
        ]

    def forward(self, input: Tensor) -> Tensor:
        output: Tensor = torch.ops.quip.linear(input, self.state(), self.header_values)
        return output

    def dequantize(self) -> Tensor:
        """The dense weight that the codes stand for, (out_features, in_features)."""
        weight: Tensor = ops.dequantize(self.state(), self.header_values)
        return weight.to(self.weight_sample.dtype)

    @property
    def weight(self) -> Tensor:
        """For code that reads it. F.linear and its kin run the kernels on it. Any other use
        computes its values anew, which is slow."""
        shape = (self.out_features, self.in_features)
        return computed(self.weight_sample, shape, self.dequantize, Operand(Kernels(self)))

    @property
    def bias(self) -> Tensor | None:
        """The output for an input of zeros, computed like `weight`."""
        if self.out_bias.numel() == 0 and self.centre.numel() == 0:
            return None
        bias: Any = computed(self.weight_sample, (self.out_features,), self._output_at_zero)
        bias.bias_of = self
        return bias  # type: ignore[no-any-return]

    def _output_at_zero(self) -> Tensor:
        bias = self.out_bias if self.out_bias.numel() else self.out_bias.new_zeros(())
        if self.centre.numel():
            weight = ops.dequantize(self.state(), self.header_values)
            bias = bias - (weight * self.centre).sum(1)
        return bias.to(self.weight_sample.dtype)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}, bits={self.bits}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Behind `.to` and `.half`. A cast would round the scales or overflow the bias."""
        for name in ENTRIES:
            tensor = self.get_buffer(name)
            moved = fn(tensor)
            setattr(self, name, moved if moved.dtype == tensor.dtype else tensor.to(moved.device))
        self.weight_sample = fn(self.weight_sample)
        return self

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any) -> None:
        """Another width or recipe has entries of other shapes, so the state is taken as a whole."""
        if all(prefix + name in state_dict for name in ENTRIES):
            state = {name: state_dict[prefix + name] for name in ENTRIES}
            check_shape(prefix[:-1], state, (self.out_features, self.in_features))
            self.set_state(beside(self.codes, {name: state[name].clone() for name in ENTRIES}))
        super()._load_from_state_dict(state_dict, prefix, *arguments)


class Kernels:
    """Runs the functions that are given a layer's weight."""

    def __init__(self, layer: QuIPLinear) -> None:
        self.layer = layer

    def owns(self, bias: Tensor) -> bool:
        return getattr(bias, "bias_of", None) is self.layer

    def multiply(self, input: Tensor, with_bias: bool) -> Any:
        state = self.layer.state()
        if not with_bias:
            for name in ("centre", "out_bias"):
                state[ENTRIES.index(name)] = state[ENTRIES.index(name)].new_empty(0)
        return ops.linear(input, state, self.layer.header_values)

    def look_up(self, indices: Tensor) -> Any:
        return ops.embedding(indices, self.layer.state(), self.layer.header_values)

    def convolve(self, input: Tensor, window: Window) -> Any:
        return ops.convolution(input, self.layer.state(), self.layer.header_values, *window)


def layers_for(matrices: Iterable[dense.Matrix], states: Mapping[str, State]) -> nn.ModuleDict:
    """A layer for each of one module's matrices, by its child's name: dense if it has no state."""
    layers = nn.ModuleDict()
    for matrix in matrices:
        layer: nn.Module
        if matrix.child in states:
            layer = QuIPLinear(states[matrix.child], matrix.weight.dtype)
        else:
            layer = nn.Linear(*matrix.shape[::-1], bias=False, device="meta")
            learns = matrix.module.get_parameter(matrix.parameter).requires_grad
            for name, values in (("weight", matrix.weight), ("bias", matrix.bias)):
                if values is not None:
                    setattr(layer, name, nn.Parameter(values.clone(), learns))
        layers[matrix.child] = layer.train(matrix.module.training)
    return layers
