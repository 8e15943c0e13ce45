"""Runs a 16-bit model in float32, on a CPU that would emulate its type several times slower."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import torch

from quip_torch.base import scratch

# Of the memory, what the float32 weights may take. The originals and the work need the rest.
MEMORY_SHARE = 1 / 3
CPU_INFO = Path("/proc/cpuinfo")
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_OWN_TYPE = "_quip_own_type"


@contextmanager
def in_a_fast_type(model: Any) -> Iterator[None]:
    """Widens the 16-bit tensors for the block, if that helps and fits, and then narrows them."""
    if not _is_worth_widening(model):
        yield
        return
    narrow = model.dtype
    originals = {tensor: tensor.data for tensor in chain(model.parameters(), model.buffers())}
    try:
        vars(model)[_OWN_TYPE] = narrow
        with scratch.on_disk():
            for tensor in originals:
                if tensor.dtype == narrow:
                    tensor.data = tensor.data.float()
        yield
    finally:
        del vars(model)[_OWN_TYPE]
        # An attention's dense projections may have become layers, with new parameters.
        for parameter in model.parameters():
            if parameter not in originals and parameter.is_floating_point():
                parameter.data = parameter.data.to(narrow)
        for tensor, data in originals.items():
            tensor.data = data


def most_value_bytes(model: torch.nn.Module) -> int:
    """What a dense value takes at most, once the model is narrow again."""
    own: torch.dtype = vars(model).get(_OWN_TYPE, torch.float64)
    return own.itemsize


def _is_worth_widening(model: Any) -> bool:
    if model.device.type != "cpu" or model.dtype.itemsize > 2:
        return False
    if model.dtype == torch.bfloat16 and CPU_INFO.exists() and "bf16" in CPU_INFO.read_text():
        return False
    float32_bytes: int = 4 * model.num_parameters()
    return float32_bytes <= MEMORY_SHARE * _memory_bytes()


def _memory_bytes() -> int:
    limits = [path.read_text().strip() for path in map(Path, CONTAINER_LIMITS) if path.exists()]
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([machine, *(int(limit) for limit in limits if limit.isdecimal())])
