"""A model's step on the CPU: found in the cache or compiled, loaded, and checked."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional

from quip_torch.generation import package
from quip_torch.generation.checks import Unsupported, check_logits, plain_modes
from quip_torch.generation.layout import named_tensors
from quip_torch.generation.sources import sources_of, token_axes
from quip_torch.generation.tracing import Trace, traces
from quip_torch.language.language_model import LanguageModel
from quip_torch.library import ops

_NOT_CACHED = "its step is not in the cache"
# By name. Each load of a package takes memory for good, so a model that changes back finds it here.
_kept: dict[str, Tensor] = {}


class Texts:
    """A run of a step: a Batch in C++."""

    def __init__(self, handle: Tensor, count: int) -> None:
        self._handle, self._count = handle, count

    def append(self, tokens: Tensor, counts: Sequence[int] | None = None) -> Tensor:
        """From (texts, length) tokens, or the last `counts` of each row, to the logits after them:
        (texts that got any, vocabulary)."""
        length = tokens.shape[1]
        counts = counts or [length] * len(tokens)
        rows = zip(tokens.tolist(), counts, strict=True)
        packed = [token for row, count in rows for token in row[length - count :]]
        logits: Tensor = ops._append_tokens(self._handle, packed, counts)
        return logits

    def fetch(self, tokens: Tensor, is_done: Tensor) -> tuple[Tensor, Tensor]:
        """Both are on the host already."""
        return tokens, is_done

    def recorded_states(self) -> list[Tensor]:
        """Each layer's keys and then its values, of the appended tokens, padded on the left."""
        texts = [ops._recorded_states(self._handle, text) for text in range(self._count)]
        length = max(states[0].shape[2] for states in texts)
        return [
            torch.cat([functional.pad(part, (0, 0, length - part.shape[2], 0)) for part in parts])
            for parts in zip(*texts, strict=True)
        ]


class Step:
    reads_prompts = True

    def __init__(self, traced: Trace, packages: list[str], axes: list[int], folder: Path) -> None:
        self.windows = [layer.window for layer in traced.attention]
        self.packages = {folder / name for name in packages}
        for path in self.packages:
            _keep(path)
        self.tensors = named_tensors(traced, packages, axes)
        self._packs_texts: bool | None = None
        self._handle = ops._load_step(str(folder), list(self.tensors), list(self.tensors.values()))

    @contextmanager
    def start(
        self,
        model: LanguageModel,
        states: Sequence[Tensor] = (),
        lengths: Sequence[int] = (0,),
        records: bool = False,
    ) -> Iterator[Texts]:
        """Goes on from texts of these `lengths`. `states` ends in each layer's keys and values."""
        yield Texts(ops._start_batch(self._handle, states, lengths, records), len(lengths))

    def packs_texts(self, model: LanguageModel) -> bool:
        """Whether a text's logits do not depend on its place among others. They would in a model
        that counts its own positions, or that mixes tokens outside attention."""
        tokens = (
            torch.arange(12, device="cpu").view(2, 6) % model.config.get_text_config().vocab_size
        )

        def logits(order: list[int]) -> Tensor:
            with self.start(model, lengths=(0, 0)) as texts:
                texts.append(tokens[order], [(6, 1)[text] for text in order])
                return texts.append(tokens[order, :1])[order].nan_to_num(neginf=0)

        if self._packs_texts is None:
            first, second = logits([0, 1]), logits([1, 0])
            self._packs_texts = bool((first - second).std() <= 1e-3 * first.std())
        return self._packs_texts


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
        axes = token_axes(sources[-1])
        if is_private and all(_loads(cache / name) for name in set(names)):
            yield _checked(Step(traced, names, axes, cache), model)
        elif cached_only:
            raise Unsupported(_NOT_CACHED)
        else:
            with package.writable_folder() as folder:
                by_name = dict(zip(names, sources, strict=True))
                package.compile_into(
                    folder,
                    {name: own for name, own in by_name.items() if not _loads(folder / name)},
                )
                yield _checked(Step(traced, names, axes, folder), model)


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
