"""Quantizes a whole model."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import nn
from typing_extensions import Unpack

from quip_torch.base import offloading
from quip_torch.base.host import Host, Loss, ProgressCallback
from quip_torch.base.options import Options, encode
from quip_torch.base.report import Report
from quip_torch.calibration import eager, scripted
from quip_torch.calibration.batches import call, collect
from quip_torch.calibration.refusals import require_quantizable
from quip_torch.checkpoint import changes


def quantize(
    model: nn.Module,
    batches: Iterable[Any],
    *,
    forward: Callable[[Any, Any], Any] | None = None,
    loss: Loss | None = None,
    group: "torch.distributed.ProcessGroup | None" = None,
    progress: bool | ProgressCallback | None = True,
    **options: Unpack[Options],
) -> Report:
    """Replaces the model's layers in place. A call that fails leaves the model as it was.

    Args:
        model: An eager or TorchScript module.
        batches: Sample inputs. Each is a dict of the model's arguments by name, a tuple of them,
            or the one argument. Padding that an argument such as attention_mask marks is left out.
        forward: `forward(model, batch)` runs a batch in another way.
        loss: `loss(output, dense_output)` replaces the divergence of the logits, where the options
            tune or judge the model.
        group: Processes that share the work. Each makes the same call, and gets the same model.
        progress: Whether to draw bars, or a function that is told of each step.
        options: Such as `bits=2`, `layers="all"`, `skip=["lm_head"]` and
            `layer_bits={"*.mlp.*": 3}`.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"quip: model must be a torch.nn.Module, got a {type(model).__name__}")
    encoded, host = encode(options), Host(progress, loss, group)
    if not isinstance(model, torch.jit.ScriptModule):
        require_quantizable(model)
        with offloading.loaded(model):
            report = eager.quantize(model, collect(batches), forward or call, encoded, host)
            changes.announce(model)
        return report
    return scripted.quantize(model, collect(batches), forward, encoded, host)


def preview(model: nn.Module, batches: list[Any], stretch: int, options: Options) -> Report:
    """What `quantize` would do if each batch were `stretch` times as long. It runs only the first,
    and changes nothing. The report's first note is the estimate of memory."""
    require_quantizable(model)
    return eager.quantize(model, batches, call, encode(options), Host(), stretch)
