"""Turns dense modules into quantized ones in place, after quantizing or while loading."""

from collections.abc import Mapping

from torch import Tensor, nn

from quip_torch import dense, modules


def convert(
    states: Mapping[nn.Module, Mapping[str, Tensor]], borrowers: Mapping[nn.Module, nn.Module]
) -> None:
    """Gives each layer its state, and then ties each borrower of such a layer to it."""
    tied = {module: layer for module, layer in borrowers.items() if layer in states}
    for module, source in (*states.items(), *tied.items()):
        adapter = dense.adapter_of(module)
        # A module without an adapter is quantized already, and only takes another state.
        replacement = getattr(modules, adapter.replacement if adapter else "QuIPLinear")
        replacement.convert(module, source)
