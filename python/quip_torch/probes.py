"""Diverts a model's use of its matrices to the library's probe, which calibrates on each call."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from quip_torch import dense
from quip_torch.computed import watched
from quip_torch.library import ops
from quip_torch.modules.attention import attend
from quip_torch.modules.recurrent import recur
from quip_torch.products import Operand, Trial, Window


class _Probe:
    """A site's operations."""

    def __init__(self, site: int, owner: dense.Matrix) -> None:
        self._site, self._dtype = site, owner.weight.dtype
        self._own_bias = None if owner.bias is None else owner.module.bias
        # A copy, since the library keeps a layer dense if other code reads its bias.
        self._bias = None if owner.bias is None else owner.bias.clone()

    def owns(self, bias: Tensor) -> bool:
        return bias is self._own_bias

    def multiply(self, input: Tensor, with_bias: bool) -> Any:
        output = ops._probe.default(
            input.to(self._dtype), self._site, "linear" if with_bias else "bare"
        )
        if not with_bias and self._bias is not None:
            output = output - self._bias.to(output.dtype)
        return output if input.dtype == self._dtype else output.to(input.dtype)

    def look_up(self, indices: Tensor) -> Any:
        return ops._probe.default(indices, self._site, "embedding")

    def convolve(self, input: Tensor, window: Window) -> Any:
        output = ops._probe_convolution.default(input.to(self._dtype), self._site, *window)
        return output if input.dtype == self._dtype else output.to(input.dtype)


def _shadow(stack: ExitStack, module: nn.Module, name: str, value: Any) -> None:
    vars(module)[name] = value
    stack.callback(vars(module).pop, name, None)


def _linear(site: int) -> Callable[[Tensor], Any]:
    return lambda input: ops._probe.default(input, site, "linear")


def divert(
    stack: ExitStack, sites: Mapping[dense.Matrix, int], lenders: Mapping[dense.Matrix, dense.Matrix]
) -> None:
    """Until `stack` closes, each site's calls go to the probe, and so do its borrowers'."""
    by_module: dict[nn.Module, list[int]] = {}
    for matrix in (*sites, *lenders):
        owner = lenders.get(matrix, matrix)
        if matrix.obstacle or owner.obstacle:
            continue
        module = matrix.module
        if matrix.is_held or matrix.parameter == "weight":
            _divert_weight(stack, matrix, owner, sites[owner])
        else:
            by_module.setdefault(module, []).append(sites[matrix])
    for module, own in by_module.items():
        if isinstance(module, nn.MultiheadAttention):
            _shadow(stack, module, "forward", partial(attend, module, [*map(_linear, own)]))
        else:
            _shadow(stack, module, "forward", partial(recur, module, ops._probe_recurrent, (own,)))


def _divert_weight(stack: ExitStack, matrix: dense.Matrix, owner: dense.Matrix, site: int) -> None:
    module: Any = matrix.module
    parameter, probe = module.get_parameter(matrix.parameter), _Probe(site, owner)
    if matrix.role == "convolution" and not matrix.is_held:
        weight = watched(parameter, Operand(probe, is_whole=True))
        _shadow(stack, module, "forward", lambda input: module._conv_forward(input, weight, None))
        return
    if not matrix.child:
        _shadow(stack, module, "forward", _linear(site))
    # A quantized Conv1D has its weight the other way round, so no function may be given it.
    if matrix.child or not matrix.transposed:
        operand = Operand(probe, matrix.transposed, is_whole=matrix.is_held and matrix is owner)
        _shadow(stack, module, matrix.parameter, watched(parameter, operand))


def loose_matrices(model: nn.Module, run: Callable[[], object]) -> list[dense.Matrix]:
    """The plain parameters that `run` gives to a product, a look-up or a convolution."""
    loose = [(module, name) for module in model.modules() for name in dense.loose_parameters(module)]
    trials = {each: Trial() for each in loose}
    with ExitStack() as stack:
        for (module, name), trial in trials.items():
            weight = watched(module.get_parameter(name), Operand(trial, is_whole=True))
            _shadow(stack, module, name, weight)
        if trials:
            with torch.no_grad(), torch.random.fork_rng(devices=[]):
                run()
    return [
        dense.held_matrix(module, name, trial.transposed)
        for (module, name), trial in trials.items()
        if trial.transposed is not None
    ]
