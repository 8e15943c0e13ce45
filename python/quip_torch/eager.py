"""Quantizes an eager model: lends the library its layers, and puts the results in their place."""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from quip_torch import dense
from quip_torch.batches import attention_mask, copy_of
from quip_torch.conversion import convert
from quip_torch.host import Host
from quip_torch.library import ops
from quip_torch.modules import ENTRIES, QuIPLinear, named_state
from quip_torch.report import Report
from quip_torch.undo import all_or_nothing, borrowed


class _Site(NamedTuple):
    name: str
    layer: nn.Module
    dense_reason: str


def _find_sites(model: nn.Module) -> list[_Site]:
    sites = []
    for name, module in model.named_modules():
        if isinstance(module, QuIPLinear):
            raise ValueError(
                f"quip: the model must be dense, got one whose layer '{name}' is already quantized"
            )
        if (base := dense.linear_class(module)) is not None:
            sites.append(_Site(name or "weight", module, dense.obstacle(module, base)))
    return sites


def _probe(stack: ExitStack, module: nn.Module, use: int) -> str:
    """Sends the module's calls to the library's probe. Returns the kind of its use."""

    def forward(input: Tensor) -> Any:
        return ops._probe.default(input, use)

    vars(module)["forward"] = forward
    stack.callback(vars(module).pop, "forward")
    adapter = dense.adapter_of(module)
    assert adapter is not None
    return adapter.kind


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

    sites = _find_sites(model)
    borrowers = dense.borrowers(model, (site.layer for site in sites))
    # The site of each module that is probed. Its place in this dict is the index of its use.
    uses = {site.layer: index for index, site in enumerate(sites) if not site.dense_reason}
    uses |= {module: uses[layer] for module, layer in borrowers.items() if layer in uses}
    others = dict(model.named_parameters())
    with ExitStack() as stack:
        stack.enter_context(borrowed(model))
        parameters = [dense.weight_and_bias(site.layer) for site in sites]
        _call_every_layer(stack)
        kinds = [_probe(stack, module, use) for use, module in enumerate(uses)]
        quantized, tensors, texts = ops._quantize_eager(
            stack.enter_context(host.serve(run)),
            options,
            [site.name for site in sites] + list(others),
            [weight for weight, _ in parameters] + [other.detach() for other in others.values()],
            [torch.empty(0) if bias is None else bias for _, bias in parameters],
            [site.dense_reason for site in sites],
            list(uses.values()),
            kinds,
            [attention_mask(model, forward, batch) for batch in batches],
        )

    size = len(ENTRIES)
    states = {
        sites[index].layer: named_state(tensors[place * size : (place + 1) * size])
        for place, index in enumerate(quantized)
    }
    with all_or_nothing(model):
        convert(states, borrowers)
    return Report(*texts)
