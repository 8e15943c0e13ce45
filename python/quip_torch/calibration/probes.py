"""Diverts a model's use of its matrices to the library's probe, which calibrates on each call."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from quip_torch.base import forwards
from quip_torch.library import ops
from quip_torch.modules import dense, experts
from quip_torch.modules.computed import watched
from quip_torch.modules.products import Operand, Window

# Runs a site on an input, in the way that a kind names: "linear", "bare" or "embedding".
Call = Callable[[Tensor, int, str], Any]


class Probes(NamedTuple):
    """Where the diverted calls go."""

    call: Call = ops._probe.default
    convolve: Callable[..., Any] = ops._probe_convolution.default
    recur: Callable[..., Any] = ops._probe_recurrent
    gather: Callable[..., Any] = ops._probe_stack.default

    def linear(self, site: int) -> Callable[[Tensor], Any]:
        return lambda input: self.call(input, site, "linear")


_LIBRARYS = Probes()


class _Probe:
    """A site's operations."""

    def __init__(self, site: int, owner: dense.Matrix, probes: Probes) -> None:
        self._call, self._convolve = probes.call, probes.convolve
        self._site, self._dtype = site, owner.weight.dtype
        self._own_bias = None if owner.bias is None else owner.module.bias
        # A copy, since the library keeps a layer dense if other code reads its bias.
        self._bias = None if owner.bias is None else owner.bias.clone()

    def owns(self, bias: Tensor) -> bool:
        return bias is self._own_bias

    def multiply(self, input: Tensor, with_bias: bool) -> Any:
        output = self._call(input.to(self._dtype), self._site, "linear" if with_bias else "bare")
        if not with_bias and self._bias is not None:
            output = output - self._bias.to(output)
        return output if input.dtype == self._dtype else output.to(input.dtype)

    def look_up(self, indices: Tensor) -> Any:
        return self._call(indices, self._site, "embedding")

    def convolve(self, input: Tensor, window: Window) -> Any:
        output = self._convolve(input.to(self._dtype), self._site, *window)
        return output if input.dtype == self._dtype else output.to(input.dtype)


class _StackProbe(NamedTuple):
    """The same for a stack."""

    site: int
    dtype: torch.dtype
    probes: Probes

    def gather(self, input: Tensor, experts: Tensor, weights: Tensor | None) -> Any:
        return self.probes.gather(input.to(self.dtype), self.site, experts, weights).to(input.dtype)


def shadow(stack: ExitStack, module: nn.Module, name: str, value: Any) -> None:
    """Until `stack` closes, the module's attribute has this value."""
    if name in vars(module):
        stack.callback(vars(module).__setitem__, name, vars(module)[name])
    else:
        stack.callback(vars(module).pop, name, None)
    vars(module)[name] = value


def _run_as(stack: ExitStack, module: nn.Module, forward: Callable[..., Any]) -> None:
    shadow(stack, module, forwards.slot(module), forward)


def divert(
    stack: ExitStack,
    sites: Mapping[dense.Matrix, int],
    lenders: Mapping[dense.Matrix, dense.Matrix],
    probes: Probes = _LIBRARYS,
) -> None:
    """Until `stack` closes, each site's calls go to the probe, and so do its borrowers'."""
    by_module: dict[nn.Module, list[int]] = {}
    for matrix in (*sites, *lenders):
        owner = lenders.get(matrix, matrix)
        if matrix.obstacle or owner.obstacle:
            continue
        module = matrix.module
        if matrix.is_held or matrix.parameter == "weight":
            _divert_weight(stack, matrix, owner, sites[owner], probes)
        else:
            by_module.setdefault(module, []).append(sites[matrix])
    for module, own in by_module.items():
        adapter = dense.adapter_of(module)
        assert adapter is not None and adapter.probed_forward is not None
        _run_as(stack, module, adapter.probed_forward(module, own, probes))


def _divert_weight(
    stack: ExitStack, matrix: dense.Matrix, owner: dense.Matrix, site: int, probes: Probes
) -> None:
    module: Any = matrix.module
    parameter = module.get_parameter(matrix.parameter)
    probe: _Probe | _StackProbe = _Probe(site, owner, probes)
    if matrix.role == "stack":
        probe = _StackProbe(site, parameter.dtype, probes)
        if design := experts.design_of(type(module)):
            _run_as(stack, module, partial(design.forward_in_calibration, module))
    if matrix.role == "convolution" and not matrix.is_held:
        weight = watched(parameter, Operand(probe, is_whole=True))
        _run_as(stack, module, lambda input: module._conv_forward(input, weight, None))
        return
    if not matrix.child and not matrix.is_held:
        _run_as(stack, module, probes.linear(site))
    # A quantized Conv1D has its weight the other way round, so no function may be given it.
    if matrix.child or not matrix.transposed:
        operand = Operand(probe, matrix.transposed, is_whole=matrix.is_held and matrix is owner)
        stand_in: Any = watched(parameter, operand)
        # A block that travels has a copy in the parameter's place.
        stand_in.compute = lambda: module._parameters[matrix.parameter]
        shadow(stack, module, matrix.parameter, stand_in)
