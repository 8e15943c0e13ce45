"""Quantizes an eager model: lends the library its layers, and puts the results in their place."""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from torch import nn

from quip_torch import dense, probes
from quip_torch.batches import attention_mask, copy_of
from quip_torch.conversion import convert
from quip_torch.dense import Matrix
from quip_torch.host import Host
from quip_torch.library import ops
from quip_torch.modules import QuIPLinear
from quip_torch.modules.state import ENTRIES, named_state
from quip_torch.report import Report
from quip_torch.undo import all_or_nothing, borrowed


def _require_dense(model: nn.Module) -> None:
    for name, module in model.named_modules():
        if isinstance(module, QuIPLinear):
            raise ValueError(
                f"quip: the model must be dense, got one whose layer '{name}' is already quantized"
            )


def _find_sites(
    model: nn.Module, loose: list[Matrix]
) -> tuple[dict[Matrix, int], dict[Matrix, Matrix]]:
    """The matrices that own their weights, numbered, and the owner of each other one."""
    matrices = [matrix for module in model.modules() for matrix in dense.matrices_of(module)]
    matrices += loose
    # A linear layer owns what it shares, so that a tied embedding reads the head.
    lenders = dense.lenders(sorted(matrices, key=lambda matrix: bool(matrix.child)), matrices)
    owners = [matrix for matrix in matrices if matrix not in lenders]
    return {matrix: site for site, matrix in enumerate(owners)}, lenders


def _call_every_layer(stack: ExitStack) -> None:
    """Turns off torch's fused transformer layers and compiled code, which bypass the probes."""
    stack.callback(
        torch.backends.mha.set_fastpath_enabled, torch.backends.mha.get_fastpath_enabled()
    )
    torch.backends.mha.set_fastpath_enabled(False)
    if "torch._dynamo" in sys.modules:
        stack.enter_context(torch.compiler.set_stance("force_eager"))


def quantize(
    model: nn.Module,
    batches: list[Any],
    forward: Callable[[Any, Any], Any],
    options: str,
    host: Host,
) -> Report:
    def run(index: int) -> Any:
        try:
            return forward(model, copy_of(batches[index]))
        except Exception as error:
            raise RuntimeError(
                f"quip: the model failed on batch {index}: {type(error).__name__}: {error}"
            ) from error

    _require_dense(model)
    paths = {module: path for path, module in model.named_modules()}
    others = dict(model.named_parameters())
    with ExitStack() as stack:
        stack.enter_context(borrowed(model))
        _call_every_layer(stack)
        loose = probes.loose_matrices(model, lambda: run(0)) if batches else []
        sites, lenders = _find_sites(model, loose)
        tables = [each for each in (*sites, *lenders) if isinstance(each.module, nn.Embedding)]
        probes.divert(stack, sites, lenders)
        quantized, tensors, texts = ops._quantize_eager(
            stack.enter_context(host.serve(run)),
            options,
            [site.name(paths[site.module]) for site in sites] + list(others),
            [site.weight for site in sites] + [other.detach() for other in others.values()],
            [torch.empty(0) if site.bias is None else site.bias for site in sites],
            [site.obstacle for site in sites],
            [site.role for site in sites],
            [sites[lenders.get(table, table)] for table in tables if table.parameter == "weight"],
            [attention_mask(model, forward, batch) for batch in batches],
        )

    size, matrices = len(ENTRIES), list(sites)
    states = {
        matrices[site]: named_state(tensors[place * size : (place + 1) * size])
        for place, site in enumerate(quantized)
    }
    with all_or_nothing(model):
        convert(model, states, lenders)
    return Report(*texts)
