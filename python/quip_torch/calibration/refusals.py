"""The states of the libraries' models in which quantizing would go wrong."""

from collections.abc import Mapping
from typing import Any

from torch import nn


def require_quantizable(model: nn.Module) -> None:
    for path, module in model.named_modules():
        place = f"'{path}'" if path else f"a {type(module).__name__}"
        _require_no_other_method(place, module)
        _require_no_offloading(place, module)


def _field(config: Any, name: str) -> Any:
    return config.get(name) if isinstance(config, Mapping) else getattr(config, name, None)


def _require_no_other_method(place: str, module: nn.Module) -> None:
    """Its weights may mean nothing without their scales, and a config can name only one method."""
    if not hasattr(type(module), "save_pretrained"):
        return
    config = _field(getattr(module, "config", None), "quantization_config")
    method = _field(config, "quant_method")
    method = getattr(method, "value", method)
    if config and method != "quip_torch" and not _field(config, "dequantize"):
        raise ValueError(
            f"quip: the model must be dense, got {place} whose quantization_config names "
            f"{method!r}; call model.dequantize() first, or load it with dequantize=True in that "
            "method's config"
        )


def _require_no_offloading(place: str, module: nn.Module) -> None:
    """diffusers' hooks hold the dense tensors, and would put them back."""
    hooks = getattr(vars(module).get("_diffusers_hook"), "hooks", ())
    if any("offloading" in name for name in hooks):
        raise ValueError(
            f"quip: the model must not be under diffusers' group offloading, got {place} "
            "offloaded; quantize it first, and then call enable_group_offload"
        )
