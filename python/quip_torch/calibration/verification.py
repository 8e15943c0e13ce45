"""Checks a converted model against its dense self, run on the same codes.

The two runs share their rounding, so they agree at any width. They part only if the model's code
notices the conversion, as when it asks for a layer's exact class.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from quip_torch.calibration import probes
from quip_torch.library import ops
from quip_torch.modules.dense import Matrix
from quip_torch.modules.matrix import Kernels
from quip_torch.modules.stack import layer_class
from quip_torch.modules.state import State

# Far above the kernels' own noise, and about the error of one layer at 4 bits.
_TOLERANCE = 0.1
# Of each output. A language model's logits for one batch can take gigabytes.
_MOST_VALUES = 1 << 20

_REFUSAL = (
    "quip: the model must work with its layers quantized, got one that {}; it is dense again. "
    "If its code depends on a layer's class or parameters, leave that layer out with skip"
)

Run = Callable[[], object]


class _OnCodes:
    """Takes the place of the library's probes."""

    def __init__(self, sites: Mapping[Matrix, int], states: Mapping[Matrix, State]) -> None:
        self._matrices = {site: matrix for matrix, site in sites.items()}
        self._layers = {
            sites[matrix]: layer_class(matrix)(state, matrix.weight.dtype)
            for matrix, state in states.items()
        }

    def call(self, input: Tensor, site: int, kind: str) -> Any:
        matrix = self._matrices[site]
        if site not in self._layers:
            return nn.functional.linear(input, matrix.weight, matrix.bias)
        kernels = Kernels(self._layers[site])
        if kind == "embedding":
            return kernels.look_up(input).to(matrix.weight.dtype)
        output = kernels.multiply(input, with_bias=kind == "linear")
        # The caller of a bare product takes the dense bias off again.
        return output + matrix.bias if kind == "bare" and matrix.bias is not None else output

    def convolve(self, input: Tensor, site: int, *window: Any) -> Any:
        return Kernels(self._layers[site]).convolve(input, window)

    def gather(self, input: Tensor, site: int, experts: Tensor, _: Tensor | None) -> Any:
        return self._layers[site](input, experts)

    def recur(self, input: Tensor, sizes: Any, hidden: Any, sites: list[int], *rest: Any) -> Any:
        states: list[Tensor] = []
        headers: list[int] = []
        for site in sites:
            matrix, layer = self._matrices[site], self._layers.get(site)
            bias = matrix.weight.new_empty(0) if matrix.bias is None else matrix.bias
            states += [matrix.weight, bias] if layer is None else layer.state()
            headers += [0] if layer is None else layer.header_values
        return ops.recurrent(input, sizes, hidden, states, headers, *rest)


def predict(
    run: Run,
    sites: Mapping[Matrix, int],
    lenders: Mapping[Matrix, Matrix],
    states: Mapping[Matrix, State],
) -> list[Tensor] | None:
    """What the model, which is still dense, should give once it has these states. None if it
    differs from call to call, as one that keeps its last input does."""
    changed = {matrix.module for matrix in states}

    def is_converted(matrix: Matrix) -> bool:
        if matrix.is_held or matrix.parameter == "weight":
            return matrix in states
        # An attention or a recurrent stack is converted as a whole.
        return not changed.isdisjoint(matrix.module.modules())

    on_codes = _OnCodes(sites, states)
    with ExitStack() as stack:
        probes.divert(
            stack,
            {matrix: site for matrix, site in sites.items() if is_converted(matrix)},
            {borrower: owner for borrower, owner in lenders.items() if owner in states},
            probes.Probes(on_codes.call, on_codes.convolve, on_codes.recur, on_codes.gather),
        )
        predicted, again = _outputs(run), _outputs(run)
    if not _are_finite(predicted) and _works(run):
        raise RuntimeError(_REFUSAL.format("then gives infinities or NaNs on batch 0"))
    return predicted if _distance(again, predicted) <= _TOLERANCE / 10 else None


def verify(run: Run, predicted: list[Tensor] | None) -> None:
    """Raises unless the model, which is now converted, gives what was predicted."""
    actual = _outputs(run)
    if predicted is not None and (error := _distance(actual, predicted)) > _TOLERANCE:
        size = f"by {error:.0%}" if error < torch.inf else "in shape or in being finite"
        raise RuntimeError(_REFUSAL.format(f"then differs {size} from what its codes should give"))


def _works(run: Run) -> bool:
    try:
        return _are_finite(_outputs(run))
    except RuntimeError:
        return False


def _outputs(run: Run) -> list[Tensor]:
    """Evenly spaced values of each floating-point tensor in the result."""
    try:
        tensors = [tensor.flatten() for tensor in _tensors_in(run())]
    except Exception as error:
        cause = error.__cause__ or error
        failure = f"then fails on batch 0 with {type(cause).__name__}: {cause}"
        raise RuntimeError(_REFUSAL.format(failure)) from cause
    return [each[:: len(each) // _MOST_VALUES + 1].cpu().double().clone() for each in tensors]


def _tensors_in(result: object) -> Iterator[Tensor]:
    if isinstance(result, Tensor):
        if result.is_floating_point() and result.layout == torch.strided and not result.is_nested:
            yield result
    elif isinstance(result, Mapping | tuple | list):
        for part in result.values() if isinstance(result, Mapping) else result:
            yield from _tensors_in(part)


def _are_finite(outputs: list[Tensor]) -> bool:
    return all(output.isfinite().all() for output in outputs)


def _distance(actual: list[Tensor], expected: list[Tensor]) -> float:
    """The largest relative error of an output."""
    if len(actual) != len(expected):
        return torch.inf
    worst = 0.0
    for one, other in zip(actual, expected, strict=True):
        if not (finite := one.isfinite()).equal(other.isfinite()):
            return torch.inf
        if difference := float((one - other)[finite].norm()):
            worst = max(worst, difference / float(other[finite].norm() or one[finite].norm()))
    return worst
