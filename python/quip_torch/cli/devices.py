"""The flag --device."""

import torch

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
    """Whether the whole model may move there. Otherwise one layer at a time must."""
    if torch.device(device).type == "cpu":
        return True
    free_bytes, _ = torch.get_device_module(torch.device(device)).mem_get_info(device)
    return bool(sum(each.nbytes for each in model.parameters()) <= MEMORY_SHARE * free_bytes)
