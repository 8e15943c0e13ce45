"""A stack of quantized matrices, such as one projection of a mixture's experts."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from typing_extensions import Self

from quip_torch.library import ops
from quip_torch.modules import dense
from quip_torch.modules.computed import computed
from quip_torch.modules.matrix import QuIPMatrix
from quip_torch.modules.products import Operand
from quip_torch.modules.state import State, named_state, shape_in

# The attribute of a stack that holds the changes of the adapters which are running.
CHANGES = "_quip_changes"


class LowRank(NamedTuple):
    """A change to a stack: `up` (experts, outputs, rank) times `down` (experts, rank, inputs)."""

    up: Tensor
    down: Tensor

    def __call__(self, input: Tensor, experts: Tensor) -> Tensor:
        """All experts' factors run, under a mask, so that no shape depends on the data."""
        count, rank = self.down.shape[:2]
        rows = input.unsqueeze(-2) if input.dim() == experts.dim() else input
        narrow = torch.unflatten(rows @ self.down.flatten(0, 1).t(), -1, (count, rank))
        is_own = experts.unsqueeze(-1) == torch.arange(count, device=experts.device)
        return (narrow * is_own.unsqueeze(-1)).flatten(-2) @ self.up.mT.flatten(0, 1)


class QuIPStack(QuIPMatrix):
    """Quantized layers of one shape, of which each token takes a few."""

    def __init__(self, state: State, dtype: torch.dtype = torch.float32) -> None:
        super().__init__(state, dtype)
        if len(shape := shape_in(self.header_values)) != 3:
            raise ValueError(f"quip: state must be that of a stack, got one of shape {shape}")

    @classmethod
    def from_layers(cls, layers: Sequence[QuIPMatrix]) -> Self:
        """The layers must have one shape and recipe. Their widths may differ."""
        return cls(_joined(layers), layers[0].weight_sample.dtype).train(layers[0].training)

    def forward(self, input: Tensor, experts: Tensor) -> Tensor:
        """See `gather_linear` in docs/operators.md."""
        output: Tensor = torch.ops.quip.gather_linear(
            input, experts, self.state(), self.header_values
        )
        return output

    def gather(self, input: Tensor, experts: Tensor, weights: Tensor | None) -> Tensor:
        """For the functions that are given its weight."""
        output = self.forward(input, experts)
        for change in getattr(self, CHANGES, ()):
            output = output + change(input, experts)
        return output

    def expert(self, index: int) -> QuIPMatrix:
        """A copy of one of the layers."""
        state = _named(*ops._expert(self.state(), self.header_values, index))
        return QuIPMatrix(state, self.weight_sample.dtype)

    @property
    def weight(self) -> Tensor:
        shape, operand = shape_in(self.header_values), Operand(self)
        return computed(self.weight_sample, shape, self.dequantize, operand, self._set_weight)

    @property
    def bias(self) -> None:
        """A mixture's module keeps its dense biases."""
        return None

    def _dense(self, has_bias: bool) -> tuple[Tensor, None]:
        return ops.dequantize(self.state(), self.header_values), None

    def _rounded(self, weight: Tensor) -> State:
        states = [self.expert(index)._rounded(own) for index, own in enumerate(weight)]
        return _joined([QuIPMatrix(state) for state in states])

    def extra_repr(self) -> str:
        return f"experts={shape_in(self.header_values)[0]}, {super().extra_repr()}"


def layer_class(matrix: dense.Matrix) -> type[QuIPMatrix]:
    """The class that holds this matrix's state."""
    return QuIPStack if matrix.role == "stack" else QuIPMatrix


def _named(tensors: list[Tensor], header: list[int]) -> State:
    return named_state([*tensors, torch.tensor(header, device="cpu")])


def _joined(layers: Sequence[QuIPMatrix]) -> State:
    tensors = [tensor for layer in layers for tensor in layer.state()]
    return _named(*ops.stack(tensors, [value for each in layers for value in each.header_values]))
