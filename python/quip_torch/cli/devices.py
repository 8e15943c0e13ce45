"""The flag --device."""

from contextlib import AbstractContextManager, nullcontext

import torch

from quip_torch.calibration import blocks
from quip_torch.language.language_model import LanguageModel
from quip_torch.library import ops

# Of a device's free memory, what the weights may take. Activations and the rounding need the rest.
MEMORY_SHARE = 1 / 3


def require_usable(device: str) -> None:
    """Runs one of quip's kernels there."""
    try:
        ops.pack(torch.zeros(1, 1, dtype=torch.uint8, device=device), 2).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).partition("\n")[0].removeprefix("quip: ")
        raise ValueError(f"--device {device} cannot be used: {reason}") from error


def has_room_to_quantize(model: LanguageModel, device: str) -> bool:
    """Whether the whole model may move there. Otherwise one block at a time must."""
    if torch.device(device).type == "cpu":
        return True
    free_bytes, _ = torch.get_device_module(torch.device(device)).mem_get_info(device)
    return bool(sum(each.nbytes for each in model.parameters()) <= MEMORY_SHARE * free_bytes)


def running_blocks(
    model: LanguageModel, device: str | torch.device | None
) -> AbstractContextManager[None]:
    """Within it, a model on the CPU runs its blocks on the device, if they work there."""
    if device is None:
        return nullcontext()
    try:
        with torch.no_grad(), blocks.travelling(model, torch.device(device)):
            model(torch.arange(2)[None], use_cache=True)
    except RuntimeError:
        return nullcontext()
    return blocks.travelling(model, torch.device(device))
