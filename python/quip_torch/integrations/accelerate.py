"""Lets accelerate load a quantized checkpoint into a dense model. Importing this module does it."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from accelerate.utils.modeling import load_checkpoint_in_model
from torch import nn

from quip_torch.base.wrapping import inside
from quip_torch.checkpoint import dequantization, loader


def _files_of(checkpoint: Path) -> list[Path]:
    """Those that accelerate will read. It has its own messages for a path that has none."""
    if checkpoint.is_dir():
        names = ("pytorch_model.bin", "model.safetensors", "*.index.json")
        checkpoint = next((path for name in names for path in checkpoint.glob(name)), checkpoint)
    if not checkpoint.is_file():
        return []
    if checkpoint.suffix != ".json":
        return [checkpoint]
    index = json.loads(checkpoint.read_bytes())
    return [checkpoint.parent / name for name in sorted({*index.get("weight_map", index).values()})]


@inside(load_checkpoint_in_model)
def _load(
    original: Callable[..., Any], model: nn.Module, checkpoint: Any, *a: Any, **k: Any
) -> Any:
    """accelerate would skip a layer that is quantized on one side only, with just a warning."""
    # A file in torch's old format holds no quantized layer, and would be read whole.
    files = [*filter(loader.can_be_mapped, _files_of(Path(checkpoint)))]
    stored = loader.mapped(files) if files else {}
    if not loader.has_layers(stored):
        dequantization.restore_like(model, stored)
        return original(model, checkpoint, *a, **k)
    with loader.loading(model, stored) as states:
        # The tensors are views of the file, and accelerate may write to them.
        loader.set_states(states)
        result = original(model, checkpoint, *a, **k)
    loader.set_states(states)
    return result
