"""Lets accelerate load a quantized checkpoint into a dense model. Importing this module does it."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from accelerate.utils.modeling import load_checkpoint_in_model
from torch import nn

from quip_torch.base.undo import all_or_nothing
from quip_torch.base.wrapping import inside
from quip_torch.checkpoint import checksums, dequantization, files
from quip_torch.checkpoint.conversion import converting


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
    try:
        # A file in torch's old format holds no quantized layer, and would be read whole.
        stored = files.mapped([*filter(files.can_be_mapped, _files_of(Path(checkpoint)))])
    except checksums.Damaged:
        raise
    except Exception:  # accelerate has its own message for a file that it cannot read.
        stored = {}
    dequantization.restore_like(model, stored)
    if not files.has_layers(stored):
        return original(model, checkpoint, *a, **k)
    with converting(model, stored), all_or_nothing(model):
        states = files.convert_like(model, stored)
        # The tensors are views of the file, and accelerate may write to them.
        files.set_states(states)
        result = original(model, checkpoint, *a, **k)
    files.set_states(states)
    return result
