"""Shows more tokens to experts that are modules of their own, as in Switch Transformers.

An expert that no token reached would stay dense, and one with a few would be rounded to suit those.
The outputs for the spare tokens are dropped. modules/experts.py does the same for a stack.
"""

import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from quip_torch.calibration import blocks
from quip_torch.calibration.batches import leaves
from quip_torch.modules import experts


def show(stack: ExitStack, model: nn.Module) -> None:
    """Until `stack` closes, each call of a mixture calls all of its experts, in their order."""
    for parent in model.modules():
        if len(own := experts.listed_in(parent)) > 1:
            mixture = _Mixture(own)
            blocks.wrap(stack, [parent], mixture.call)
            blocks.wrap(stack, own, mixture.call_expert)


class _Mixture(threading.local):
    """Each batch runs on a thread of its own, and may pause in the middle of a mixture."""

    def __init__(self, own: list[nn.Module]) -> None:
        self._experts = own
        self._uncalled: list[nn.Module] = []
        self._inputs: list[Tensor] = []
        self._tokens: Tensor | None = None  # (tokens, features), once an expert has been called.

    def call(self, _: nn.Module, forward: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        self._uncalled = list(self._experts)
        self._inputs = [each for each in leaves((args, kwargs)) if isinstance(each, Tensor)]
        try:
            output = forward(*args, **kwargs)
            self._call_skipped(until=None)
            return output
        finally:
            self._uncalled, self._inputs, self._tokens = [], [], None

    def call_expert(
        self, expert: nn.Module, forward: Callable[..., Any], args: Any, kwargs: Any
    ) -> Any:
        rows = args[0] if len(args) == 1 and not kwargs else None
        is_routed = isinstance(rows, Tensor) and rows.dim() == 2 and rows.is_floating_point()
        if rows is None or not is_routed or expert not in self._uncalled:
            return forward(*args, **kwargs)
        if self._tokens is None:
            alike = (each for each in self._inputs if each.shape[-1:] == rows.shape[-1:])
            self._tokens = next(alike, rows).detach().reshape(-1, rows.size(1)).to(rows)
        self._call_skipped(until=expert)
        self._uncalled.remove(expert)
        least = experts.least_load(len(self._tokens), len(self._experts))
        if len(rows) >= least:
            return forward(rows)
        # Always as many, since a change in the number of rows is what shows another routing.
        spare = self._tokens[:: len(self._tokens) // least][:least]
        output = forward(torch.cat([rows, spare]))
        return output[: len(rows)] if isinstance(output, Tensor) else forward(rows)

    def _call_skipped(self, until: nn.Module | None) -> None:
        while self._tokens is not None and self._uncalled and self._uncalled[0] is not until:
            expert = self._uncalled[0]
            expert(self._tokens[:0])
            if expert in self._uncalled:  # A hook of its own has changed the call.
                self._uncalled.remove(expert)
