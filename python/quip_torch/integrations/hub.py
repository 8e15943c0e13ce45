"""Adapts PyTorchModelHubMixin, which skips unknown tensors. Importing this module does it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from huggingface_hub.constants import SAFETENSORS_SINGLE_FILE
from huggingface_hub.hub_mixin import PyTorchModelHubMixin

from quip_torch.base.wrapping import around
from quip_torch.checkpoint import checksums, decoys, loader
from quip_torch.modules import holds_quantized, require_heads


@around(PyTorchModelHubMixin, "_save_pretrained")
def _save(original: Callable[..., None], model: Any, save_directory: Path) -> None:
    if not holds_quantized(model):
        return original(model, save_directory)
    require_heads(model)
    extra = decoys.tensors(model)
    with model._register_state_dict_hook(lambda _, tensors, *__: tensors.update(extra)):
        original(model, save_directory)
    checksums.add(str(Path(save_directory, SAFETENSORS_SINGLE_FILE)))


@around(PyTorchModelHubMixin, "_load_as_safetensor")
def _load(original: Callable[..., Any], cls: type, model: Any, file: str, *a: Any, **k: Any) -> Any:
    stored = loader.mapped([file])
    if not loader.has_layers(stored):
        return original(cls, model, file, *a, **k)
    with loader.loading(model, stored) as layers:
        loader.set_states(layers)
        return original(cls, model, file, *a, **k)
