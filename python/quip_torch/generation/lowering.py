"""Small products, written as elementwise operators, which the compiler fuses into plain loops.

A library takes longer to set one up than to run it. Its last bits also depend on a token's place
among others, which in a router could send that token to other experts.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

aten = torch.ops.aten
_MOST_THIN_OUTPUTS = 128


def _sum_of_products(left: Tensor, right: Tensor) -> Tensor:
    wide = torch.promote_types(left.dtype, torch.float32)
    sums = (aten._to_copy(left, dtype=wide) * aten._to_copy(right, dtype=wide)).sum(-1)
    return aten._to_copy(sums, dtype=left.dtype)  # type: ignore[no-any-return]


def _product(left: Tensor, right: Tensor) -> Tensor:
    return _sum_of_products(left.unsqueeze(-2), right.transpose(-1, -2).unsqueeze(-3))


def _depthwise(input: Tensor, weight: Tensor, bias: Tensor | None, *_: Any) -> Tensor:
    output = _sum_of_products(input.unfold(2, weight.size(2), 1), weight)
    return output if bias is None else output + bias.unsqueeze(1)


def lowered(function: Any, arguments: Any) -> Callable[..., Tensor] | None:
    """What to run in place of this call, if anything."""
    if function is aten.mm.default and arguments[1].size(1) <= _MOST_THIN_OUTPUTS:
        return _product
    if function is aten.bmm.default and arguments[1].size(2) == 1:
        return _product
    if function is aten.convolution.default:
        input, weight, _, *window, is_transposed, _, groups = arguments
        is_plain = list(map(list, window)) == [[1], [0], [1]] and not is_transposed
        if is_plain and groups == input.size(1) == len(weight):
            return _depthwise
    return None
