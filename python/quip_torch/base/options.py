"""The keyword arguments that say how to quantize. The C++ library gives them their meaning."""

import json
import math
import os
from collections.abc import Iterable, Mapping
from typing import Any, TypedDict

import torch

from quip_torch.library import ops


class Options(TypedDict, total=False):
    """The options of docs/options.md. None leaves a choice to the recipe."""

    bits: float
    size: int | None
    held_out: int | None
    layers: str
    head_bits: int
    layer_bits: Mapping[str, int] | None
    skip: Iterable[str] | None
    seed: int
    work_folder: str | os.PathLike[str] | None
    activation_bytes: int | None
    device: str | torch.device | None
    diagnostics: bool
    recipe: str
    rounding: str | None
    greedy_passes: int | None
    clamp_slack: float | None
    processing: str | None
    damping: float | None
    range: float | None
    min_max: bool | None
    drift: float | None
    residual: bool | None
    rescale: bool | None
    rotate: bool | None
    rotate_outputs: bool | None
    factors: int | None
    balance: bool | None
    centre: bool | None
    permute: bool | None
    codebook: str | None
    guided: bool | None
    two_sided: bool | None
    tune_codes: bool | None
    tune_batches: int | None
    tune_steps: int | None
    tune_seconds: float | None


def _plain(value: Any) -> Any:
    """Converts to JSON's types. Other values become text, which the library refuses by name."""
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, torch.device):
        value = str(value)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else repr(value)
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, Mapping):
        return {str(key): _plain(element) for key, element in value.items()}
    return [_plain(element) for element in value] if isinstance(value, Iterable) else repr(value)


def encode(options: Options) -> str:
    """Validates the options, and returns the JSON that the library's operators take."""
    plain = _plain(options)
    if isinstance(plain.get("skip"), str):
        plain["skip"] = [plain["skip"]]
    text = json.dumps(plain)
    ops._check_options(text)
    return text
