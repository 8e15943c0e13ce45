"""Lets diffusers' pipelines load a LoRA onto quantized layers. Importing this module does it."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from diffusers.loaders.lora_pipeline import FluxLoraLoaderMixin
from torch import nn

from quip_torch.base.wrapping import around
from quip_torch.modules import QuIPLinear


def _show_weight(layer: QuIPLinear, state_dict: dict[str, Any], prefix: str, _: Any) -> None:
    state_dict[f"{prefix}weight"] = layer.weight


@around(FluxLoraLoaderMixin, "load_lora_weights")
def _load(original: Callable[..., Any], pipeline: Any, *arguments: Any, **keywords: Any) -> Any:
    """This loader looks for each layer's weight in the state_dict, to learn its shape."""
    model = getattr(pipeline, pipeline.transformer_name, None)
    with ExitStack() as stack:
        for layer in model.modules() if isinstance(model, nn.Module) else ():
            if isinstance(layer, QuIPLinear):
                stack.enter_context(layer.register_state_dict_post_hook(_show_weight))  # type: ignore[no-untyped-call]
        return original(pipeline, *arguments, **keywords)
