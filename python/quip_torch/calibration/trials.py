"""Runs the dense model before calibration, to learn what only running it can show."""

import random
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, NamedTuple

import numpy
import torch
from torch import Tensor, nn

from quip_torch.calibration import blocks, probes
from quip_torch.calibration.masks import Rows
from quip_torch.modules import dense
from quip_torch.modules.computed import watched
from quip_torch.modules.products import Operand, Trial


class Habits(NamedTuple):
    # The plain parameters that are given to a product, a look-up or a convolution.
    loose: list[dense.Matrix]
    # The modules that are asked for their first parameter, to learn a type or a device.
    asked: list[nn.Module]
    blocks: list[nn.Module]


def habits(model: nn.Module, run: Callable[[], object]) -> Habits:
    modules = [each for each in model.modules() if not isinstance(each, torch.jit.ScriptModule)]
    trials = {(each, name): Trial() for each in modules for name in dense.loose_parameters(each)}
    asked: list[nn.Module] = []

    def named_parameters(module: nn.Module, *arguments: Any, **keywords: Any) -> Iterator[Any]:
        asked.append(module)
        yield from type(module).named_parameters(module, *arguments, **keywords)
        asked.remove(module)  # A loop over all of them does not mind if there are none.

    with ExitStack() as stack:
        for (module, name), trial in trials.items():
            weight = watched(module.get_parameter(name), Operand(trial, is_whole=True))
            probes.shadow(stack, module, name, weight)
        for module in modules:
            probes.shadow(stack, module, "named_parameters", partial(named_parameters, module))
        finder = blocks.Finder(stack, model)
        with suppress(Exception):  # Calibration meets it again, and can name the layer.
            quietly(run)
    loose = [
        dense.held_matrix(module, name, trial.transposed, trial.is_stack)
        for (module, name), trial in trials.items()
        if trial.transposed is not None
    ]
    return Habits(loose, asked, finder.blocks())


def leave_autocast(stack: ExitStack, run: Callable[[], object]) -> None:
    """Until `stack` closes, the caller's autocast is off, unless the model fails without it."""
    if devices := [device for device in ("cpu", "cuda") if torch.is_autocast_enabled(device)]:
        with suppress(Exception), ExitStack() as without:
            for device in devices:
                without.enter_context(torch.autocast(device, enabled=False))
            quietly(run)
            stack.enter_context(without.pop_all())


def input_rows(sites: Mapping[dense.Matrix, int], run: Callable[[], object]) -> Rows:
    """A number for each row of each linear layer's first input."""
    matrices = {site: matrix for matrix, site in sites.items()}
    rows: Rows = {}

    def probe(input: Tensor, site: int, kind: str) -> Tensor:
        matrix = matrices[site]
        if kind == "embedding":
            rows.setdefault(site, input.float().cos())
            return nn.functional.embedding(input, matrix.weight)
        # A plain sum would be the same for every output of a layer norm.
        direction = torch.arange(input.size(-1), device=input.device).cos()
        rows.pop(site, None)  # A tied head counts as a head.
        rows[site] = (input * direction).sum(-1)
        return nn.functional.linear(input, matrix.weight, matrix.bias)

    with ExitStack() as stack:
        plain = {each: site for each, site in sites.items() if each.role in ("linear", "embedding")}
        probes.divert(stack, plain, {}, probes.Probes(probe))
        quietly(run)
    return rows


def quietly(run: Callable[[], object]) -> object:
    """Runs with no gradients, and leaves the random state as it was."""
    with torch.no_grad(), torch.random.fork_rng(devices=[]), ExitStack() as afterwards:
        afterwards.callback(random.setstate, random.getstate())
        afterwards.callback(numpy.random.set_state, numpy.random.get_state())
        return run()
