"""Recognises the functions that use a weight as a layer does, and so do not need its values."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

# quip::convolution's kernel_size, stride, padding and dilation.
Window = tuple[list[int], list[int], list[int], list[int]]


class Operations(Protocol):
    """What a matrix can do, whether it is quantized or under calibration."""

    def owns(self, bias: Tensor) -> bool: ...
    def multiply(self, input: Tensor, with_bias: bool) -> Tensor: ...
    def look_up(self, indices: Tensor) -> Tensor: ...
    def convolve(self, input: Tensor, window: Window) -> Tensor: ...


class StackOperations(Protocol):
    """The same for a stack. `weights`, if they are known, say how much each slot counts."""

    def gather(self, input: Tensor, experts: Tensor, weights: Tensor | None) -> Tensor: ...


class Trial:
    """Takes the place of a parameter's operations, to learn whether it is a matrix at all."""

    transposed: bool | None = None  # Which way round its first use took it, if it had one.
    is_stack = False


class Operand(NamedTuple):
    """How a stand-in for a weight relates to its matrix."""

    operations: Operations | StackOperations | Trial
    transposed: bool = False
    # Whether the matrix never had a bias. What it adds then only makes up for its rounding.
    is_whole: bool = False

    def flipped(self) -> "Operand":
        return Operand(self.operations, not self.transposed, self.is_whole)


def operand_of(value: Any) -> Operand | None:
    return getattr(value, "operand", None) if isinstance(value, Tensor) else None


def _operations(weight: Any, transposed: bool, is_stack: bool) -> Any:
    if (operand := operand_of(weight)) is None:
        return None
    operations = operand.operations
    if isinstance(operations, Trial):
        if operations.transposed is None:
            operations.transposed, operations.is_stack = operand.transposed != transposed, is_stack
        return None
    fits = operand.transposed == transposed and hasattr(operations, "gather") == is_stack
    return operations if fits else None


def operations_of(weight: Any, transposed: bool = False) -> Operations | None:
    """Those of a weight that is its matrix, or that matrix's transpose, as the function needs."""
    return _operations(weight, transposed, is_stack=False)  # type: ignore[no-any-return]


def stack_operations_of(weight: Any, transposed: bool) -> StackOperations | None:
    return _operations(weight, transposed, is_stack=True)  # type: ignore[no-any-return]


def _multiply(input: Any, weight: Any, bias: Any, transposed: bool) -> Tensor | None:
    if not _is_activation(input) or input.dim() == 0 or weight.dim() != 2:
        return None
    if (operations := operations_of(weight, transposed)) is None:
        return None
    if bias is not None and operations.owns(bias):
        return operations.multiply(input, True)
    product = operations.multiply(input, weight.operand.is_whole)
    return product if bias is None else product + bias.to(product.dtype)


def _is_activation(input: Any) -> bool:
    return isinstance(input, Tensor) and input.is_floating_point() and operand_of(input) is None


def _linear(input: Any, weight: Any, bias: Any = None, **others: Any) -> Tensor | None:
    return None if others else _multiply(input, weight, bias, transposed=False)


def _matmul(input: Any, other: Any = None, **others: Any) -> Tensor | None:
    return None if others or other is None else _multiply(input, other, None, transposed=True)


def _bmm(input: Any, mat2: Any = None, **others: Any) -> Tensor | None:
    """Every token through every expert. Llama 4 zeroes the rows that its router did not choose."""
    if others or not _is_activation(input) or input.dim() != 3:
        return None
    if (operations := stack_operations_of(mat2, transposed=True)) is None:
        return None
    rows = input.transpose(0, 1)
    experts = torch.arange(mat2.sizes[0], device=input.device).expand(rows.shape[:2])
    if not (torch.is_grad_enabled() and input.requires_grad):  # A row of zeros has a gradient.
        experts = experts.where(rows.ne(0).any(-1), -1)
    return operations.gather(rows, experts, None).transpose(0, 1).contiguous()


def _addmm(input: Any, mat1: Any, mat2: Any, *more: Any, **others: Any) -> Tensor | None:
    return None if more or others else _multiply(mat1, mat2, input, transposed=True)


def _embedding(
    input: Any, weight: Any, padding_idx: Any = None, max_norm: Any = None, *_: Any, **__: Any
) -> Tensor | None:
    if weight.dim() != 2 or max_norm is not None or (operations := operations_of(weight)) is None:
        return None
    return operations.look_up(input).to(weight.dtype)


def _convolution(
    input: Any,
    weight: Any,
    bias: Any = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Tensor | None:
    is_plain = weight.dim() > 2 and groups == 1 and not getattr(operand_of(weight), "transposed", 0)
    if not is_plain or (operations := operations_of(weight)) is None:
        return None
    if isinstance(padding, str):
        padding = [] if padding == "same" else 0
    window = list(weight.sizes[2:]), _listed(stride), _listed(padding), _listed(dilation)
    output = operations.convolve(input, window)
    if bias is None:
        return output
    return output + bias.to(output.dtype).reshape(-1, *[1] * (weight.dim() - 2))  # type: ignore[no-any-return]


def _listed(sizes: int | Sequence[int]) -> list[int]:
    return [sizes] if isinstance(sizes, int) else list(sizes)


_functional, _aten = torch.nn.functional, torch.ops.aten
# Each gives the function's result, or None if this call needs the weight's values after all.
PRODUCTS: dict[Any, Callable[..., Tensor | None]] = {
    _functional.linear: _linear,
    _functional.embedding: _embedding,
    **dict.fromkeys((torch.matmul, Tensor.matmul, Tensor.__matmul__, torch.mm, Tensor.mm), _matmul),
    **dict.fromkeys((torch.bmm, Tensor.bmm, _aten.bmm.default), _bmm),
    **dict.fromkeys((torch.addmm, Tensor.addmm), _addmm),
    **dict.fromkeys((_functional.conv1d, _functional.conv2d), _convolution),
    # A module of torch.export calls these.
    _aten.linear.default: _linear,
    _aten.matmul.default: _matmul,
    _aten.addmm.default: _addmm,
    _aten.embedding.default: lambda weight, indices, *_: _embedding(indices, weight),
    **dict.fromkeys((_aten.conv1d.default, _aten.conv2d.default), _convolution),
}
