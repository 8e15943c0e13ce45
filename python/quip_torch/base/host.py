"""Answers the library's calls back into Python. csrc/frontends/python/host.h is the other side."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import torch
import torch.distributed as dist
from torch import Tensor
from tqdm.auto import tqdm

from quip_torch import library  # noqa: F401  It defines the operators implemented here.


class Progress(NamedTuple):
    """One step of a job. The fields are those of quip::Progress."""

    stage: str
    done: int
    total: int
    detail: str


ProgressCallback = Callable[[Progress], object]
Loss = Callable[[Tensor, Tensor], Tensor]


class Bars:
    """A bar for each stage, drawn only on a terminal or in a notebook.

    With `estimates`, the estimate of memory is printed above them.
    """

    def __init__(self, *, estimates: bool = True) -> None:
        self._estimates = estimates
        self._stage = ""
        self._bar: tqdm[NoReturn] | None = None

    def __call__(self, now: Progress) -> None:
        if now.stage == "estimate":
            if self._estimates and self._bar is not None and not self._bar.disable:
                tqdm.write(f"This will need {now.detail}.", file=sys.stderr)
            return
        if self._bar is None or now.stage != self._stage or now.done < self._bar.n:
            self.close()
            self._stage = now.stage
            self._bar = tqdm(desc=now.stage, total=now.total, disable=None)
        self._bar.set_postfix_str(now.detail, refresh=False)
        self._bar.update(now.done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


@dataclass(frozen=True)
class Host:
    """The arguments of `quantize` that are Python's own objects."""

    progress: bool | ProgressCallback | None = False
    loss: Loss | None = None
    group: "dist.ProcessGroup | None" = None

    def __post_init__(self) -> None:
        progress, loss, group = self.progress, self.loss, self.group
        if not (progress is None or isinstance(progress, bool) or callable(progress)):
            raise TypeError(f"quip: progress must be True, False or a function, got {progress!r}")
        if not (loss is None or callable(loss)):
            raise TypeError(f"quip: loss must be a function, got {loss!r}")
        if not (group is None or isinstance(group, dist.ProcessGroup)):
            raise TypeError(f"quip: group must be a process group, got {group!r}")

    @contextmanager
    def serve(self, model: "Lent | None" = None) -> Iterator[int]:
        """Yields the handle by which the library reaches this host."""
        bars = Bars()
        draws = self.progress is True and (self.group is None or self.group.rank() == 0)
        progress = self.progress if callable(self.progress) else bars if draws else None
        call = _Call(progress, self.loss, self.group, model)
        _calls[id(call)] = call
        try:
            yield id(call)
        finally:
            del _calls[id(call)]
            bars.close()


class Lent(NamedTuple):
    """An eager model, as the library calls it. Each takes a number: a batch, a block or a site."""

    run: Callable[[int], Any]
    bring: Callable[[int, bool], None]
    weight: Callable[[int], Tensor]


class _Call(NamedTuple):
    progress: ProgressCallback | None
    loss: Loss | None
    group: "dist.ProcessGroup | None"
    model: Any


_calls: dict[int, _Call] = {}


def _poll() -> None:
    """Entering any function lets Python raise a pending KeyboardInterrupt."""


def _progress(host: int, stage: str, done: int, total: int, detail: str) -> None:
    if (progress := _calls[host].progress) is not None:
        progress(Progress(stage, done, total, detail))


def _run(host: int, batch: int) -> Tensor | None:
    """Runs a batch, and returns its logits. Under a user's loss, any first tensor will do."""
    result = _calls[host].model.run(batch)
    if isinstance(result, Mapping):
        result = result.get("logits", list(result.values()) if _has_loss(host) else None)
    while isinstance(result, tuple | list) and result:
        result = result[0]
    return result if isinstance(result, Tensor) else None


def _bring(host: int, block: int, away: bool) -> None:
    _calls[host].model.bring(block, away)


def _weight(host: int, site: int) -> Any:
    return _calls[host].model.weight(site)


def _has_loss(host: int) -> bool:
    return _calls[host].loss is not None


def _loss(host: int, output: Tensor, dense: Tensor) -> Tensor | None:
    loss = _calls[host].loss
    value = None if loss is None else loss(output, dense)
    return value if isinstance(value, Tensor) else None


def _ranks(host: int) -> list[int]:
    group = _calls[host].group
    return [] if group is None else [group.rank(), group.size()]


def _all_reduce(host: int, tensor: Tensor) -> None:
    group = _calls[host].group
    # A group may serve only some kinds of device, as in "cuda:nccl".
    kinds = [pair.partition(":")[0] for pair in dist.get_backend_config(group).split(",")]
    place = getattr(group, "bound_device_id", None) or kinds[0]
    summed = tensor if tensor.device.type in kinds else tensor.to(place)
    dist.all_reduce(summed, group=group)
    tensor.copy_(summed)


_implementations = torch.library.Library("quip", "IMPL")  # type: ignore[no-untyped-call]
for _function in (_poll, _progress, _run, _bring, _weight, _has_loss, _loss, _ranks, _all_reduce):
    _implementations.impl(  # type: ignore[no-untyped-call]
        "_host" + _function.__name__, _function, "CompositeImplicitAutograd"
    )
