"""The quantized convolutions."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from quip_torch.modules import dense
from quip_torch.modules.computed import computed
from quip_torch.modules.linear import layers_for
from quip_torch.modules.matrix import QuIPMatrix
from quip_torch.modules.quantized import Quantized, dense_if_built
from quip_torch.modules.state import State


def as_filters(matrix: Tensor, kernel_size: tuple[int, ...]) -> Tensor:
    """A convolution's weight, from its matrix, whose columns run over taps and then channels."""
    return (
        matrix.reshape(matrix.size(0), *kernel_size, -1)
        .movedim(-1, 1)
        .clone(memory_format=torch.contiguous_format)
    )


def as_matrix(filters: Tensor) -> Tensor:
    return filters.movedim(1, -1).flatten(1)


class _Convolution(Quantized):
    """Multiplies each patch of the input by its child `matrix`. It keeps the dense settings."""

    if TYPE_CHECKING:  # TorchScript would misread these.
        matrix: QuIPMatrix
        in_channels: int
        out_channels: int
        kernel_size: tuple[int, ...]
        stride: tuple[int, ...]
        padding: str | tuple[int, ...]
        dilation: tuple[int, ...]
        padding_mode: str
        _reversed_padding_repeated_twice: list[int]

    __jit_unused_properties__ = ["weight", "bias"]

    @classmethod
    def adopt(cls, convolution: nn.Module, states: Mapping[str, State]) -> None:
        """Turns a dense convolution into one of this class, in place."""
        matrix = layers_for(dense.matrices_of(convolution), states, QuIPMatrix)["matrix"]
        dense.replace_class(convolution, cls, ("weight", "bias"))
        convolution.add_module("matrix", matrix)

    def forward(self, input: Tensor) -> Tensor:
        if isinstance(self.padding, str):
            padding = [0][: int(self.padding == "valid")]  # The operator takes none for "same".
        else:
            padding = list(self.padding)
        if self.padding_mode != "zeros":
            edges = self._reversed_padding_repeated_twice
            input, padding = nn.functional.pad(input, edges, self.padding_mode), [0]
        state, header = self.matrix.state(), self.matrix.header_values
        output: Tensor = torch.ops.quip.convolution(
            input, state, header, self.kernel_size, self.stride, padding, self.dilation
        )
        return output

    @property
    def weight(self) -> Tensor:
        """For code that reads it. Its values are computed at each use, which is slow."""
        shape = (self.out_channels, self.in_channels, *self.kernel_size)
        matrix, kernel_size = self.matrix, self.kernel_size
        return computed(
            matrix.weight_sample,
            shape,
            lambda: as_filters(matrix.dequantize(), kernel_size),
            store=lambda filters, is_sum: matrix._set_weight(as_matrix(filters), is_sum),
        )

    @property
    def bias(self) -> Tensor | None:
        return self.matrix.bias

    def extra_repr(self) -> str:
        return (
            f"{self.in_channels}, {self.out_channels}, kernel_size={self.kernel_size}, "
            f"stride={self.stride}, padding={self.padding}, dilation={self.dilation}"
        )


def _obstacle(convolution: nn.Conv1d | nn.Conv2d) -> str:
    return "" if convolution.groups == 1 else "it is a grouped or depthwise convolution"


@dense.adapts("torch.nn.Conv1d", dense.one_matrix("matrix", "convolution"), obstacle=_obstacle)
class QuIPConv1d(_Convolution, nn.Conv1d):  # type: ignore[misc,override]
    """What an nn.Conv1d becomes."""

    __new__ = dense_if_built(nn.Conv1d)


@dense.adapts("torch.nn.Conv2d", dense.one_matrix("matrix", "convolution"), obstacle=_obstacle)
class QuIPConv2d(_Convolution, nn.Conv2d):  # type: ignore[misc,override]
    """What an nn.Conv2d becomes."""

    __new__ = dense_if_built(nn.Conv2d)
