"""A model's step on the CPU: found in the cache or compiled, loaded, and checked."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor

from quip_torch.generation import package
from quip_torch.generation.checks import Unsupported, check_logits, plain_modes
from quip_torch.generation.layout import named_tensors
from quip_torch.generation.sources import sources_of
from quip_torch.generation.tracing import Trace, traces
from quip_torch.language.language_model import LanguageModel
from quip_torch.library import ops

_NOT_CACHED = "its step is not in the cache"
# By name. Each load of a package takes memory for good, so a model that changes back finds it here.
_kept: dict[str, Tensor] = {}


class Text:
    """One text's run of a step: a Sequence in C++."""

    def __init__(self, handle: Tensor) -> None:
        self._handle = handle

    def append(self, tokens: Tensor) -> Tensor:
        """From (1, count) tokens to the logits after the last, (1, vocabulary)."""
        logits: Tensor = ops._append_tokens(self._handle, tokens.tolist()[0])
        return logits

    def fetch(self, token: Tensor, is_done: Tensor) -> tuple[Tensor, Tensor]:
        """Both are on the host already."""
        return token, is_done

    def recorded_states(self) -> list[Tensor]:
        """Each layer's keys and then its values, of the tokens that were appended."""
        states: list[Tensor] = ops._recorded_states(self._handle)
        return states


class Step:
    reads_prompts = True

    def __init__(self, traced: Trace, packages: list[str], folder: Path) -> None:
        self.windows = [layer.window for layer in traced.attention]
        self.packages = {folder / name for name in packages}
        for path in self.packages:
            _keep(path)
        self.tensors = named_tensors(traced, packages)
        self._handle = ops._load_step(str(folder), list(self.tensors), list(self.tensors.values()))

    @contextmanager
    def start(
        self,
        model: LanguageModel,
        states: Sequence[Tensor] = (),
        length: int = 0,
        records: bool = False,
    ) -> Iterator[Text]:
        """Goes on from `length` tokens, of which `states` has each layer's last keys and values."""
        yield Text(ops._start_sequence(self._handle, states, length, records))


def load(model: LanguageModel, cached_only: bool) -> Step:
    with _with_packages(model, cached_only) as step:
        return step


def export(model: LanguageModel, folder: str | os.PathLike[str]) -> None:
    """Packages are named by content, so the folder stays whole until its tensors are replaced."""
    target = Path(folder)
    try:
        with _with_packages(model, cached_only=False) as step:
            target.mkdir(parents=True, exist_ok=True)
            for path in step.packages:
                package.copy_into(target, path)
    except Unsupported as reason:
        raise ValueError(f"quip: the model has no compiled step, because {reason}") from reason
    file = str(target / "step.safetensors")
    ops._write_checkpoint(file, list(step.tensors), list(step.tensors.values()))


@contextmanager
def _with_packages(model: LanguageModel, cached_only: bool) -> Iterator[Step]:
    cache = package.cache_folder()
    is_private = package.is_private(cache)
    if cached_only and not (is_private and any(cache.glob("*.pt2"))):
        raise Unsupported(_NOT_CACHED)
    if ops.kernel() == "reference":
        raise Unsupported("QUIP_KERNEL names no fused kernel")
    with plain_modes(torch.device("cpu")):
        traced, again = traces(model, range(1, 4), range(2, 7))
        sources = sources_of(traced, again)
        names = [package.file_name(source) for source in sources]
        if is_private and all(_loads(cache / name) for name in set(names)):
            yield _checked(Step(traced, names, cache), model)
        elif cached_only:
            raise Unsupported(_NOT_CACHED)
        else:
            with package.writable_folder() as folder:
                by_name = dict(zip(names, sources, strict=True))
                package.compile_into(
                    folder,
                    {name: own for name, own in by_name.items() if not _loads(folder / name)},
                )
                yield _checked(Step(traced, names, folder), model)


def _keep(path: Path) -> None:
    _kept[path.name] = ops._load_package(str(path))


def _loads(path: Path) -> bool:
    try:
        _keep(path)
    except ValueError:  # It is missing or damaged.
        return False
    return True


def _checked(step: Step, model: LanguageModel) -> Step:
    with step.start(model) as text:
        check_logits(model, lambda parts: list(map(text.append, parts)))
    return step
