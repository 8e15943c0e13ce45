"""A language model's step on the CPU, and the texts that it runs."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from torch import Tensor

from quip_torch.generation import package, program
from quip_torch.generation.checks import Unsupported, check_logits, plain_modes
from quip_torch.generation.cuts import Trace
from quip_torch.generation.tracing import traces
from quip_torch.language.language_model import LanguageModel, Tokenizer
from quip_torch.library import ops

_MOST_TOKENS = 128  # kMostTokens in csrc/generation/batch.h.


class Texts:
    """Some texts of one step, each a Text in C++."""

    def __init__(self, step: Tensor, handles: list[Tensor]) -> None:
        self.bound, self.handles = ops._bind_step(step), handles

    def append(self, tokens: Tensor, counts: Sequence[int] | None = None) -> Tensor:
        """From (texts, length) tokens, or the last `counts` of each row, to the logits after them:
        (texts that got any, vocabulary)."""
        length = tokens.shape[1]
        counts = counts or [length] * len(tokens)
        rows = zip(tokens.tolist(), counts, strict=True)
        packed = [token for row, count in rows for token in row[length - count :]]
        logits: Tensor = ops._append_tokens(self.bound, self.handles, packed, counts)
        return logits

    def fetch(self, tokens: Tensor, is_done: Tensor) -> tuple[Tensor, Tensor]:
        """Both are on the host already."""
        return tokens, is_done

    def select(self, rows: list[int]) -> None:
        """Goes on with these of the texts, which may repeat."""
        self.handles = [
            ops._copy_text(self.handles[row]) if row in rows[:place] else self.handles[row]
            for place, row in enumerate(rows)
        ]

    def latest_states(self, count: int) -> list[Tensor]:
        """As `caches.extend` takes them, padded on the left."""
        texts = [ops._text_states(handle, count) for handle in self.handles]
        return [torch.cat(parts) for parts in zip(*texts, strict=True)]


def append_together(steps: Sequence[tuple[Texts, Tensor]]) -> Sequence[Tensor]:
    """Gives each text of several calls its token, in one pass, and returns each call's logits."""
    handles = [handle for texts, _ in steps for handle in texts.handles]
    tokens = [token for _, own in steps for (token,) in own.tolist()]
    logits = ops._append_tokens(steps[0][0].bound, handles, tokens, [1] * len(tokens))
    return torch.split(logits, [len(own) for _, own in steps])


class Step:
    def __init__(self, traced: Trace, loaded: program.Program) -> None:
        self.windows = [shape.window for shape in traced.caches]
        self.most_positions = traced.most_positions
        self.reads_prompts = not traced.states  # It would take them a token at a time.
        self.program = loaded
        self._packs_texts: bool | None = None

    @contextmanager
    def start(
        self,
        model: LanguageModel,
        states: Sequence[Tensor] = (),
        lengths: Sequence[int] = (0,),
        positions: Sequence[int] = (),
    ) -> Iterator[Texts]:
        """Goes on from texts of these `lengths`, with `states` as `caches.states_of` gives them.
        The `positions` of their next tokens are those lengths, unless they are given."""
        handle, texts = self.program.handle, zip(lengths, positions or lengths, strict=True)
        yield Texts(
            handle, [ops._start_text(handle, states, row, *own) for row, own in enumerate(texts)]
        )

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


def export(
    model: LanguageModel, folder: str | os.PathLike[str], tokenizer: Tokenizer | None
) -> None:
    """Packages are named by content, so the folder stays whole until its tensors are replaced."""
    target = Path(folder)
    try:
        with _with_packages(model, cached_only=False) as step, TemporaryDirectory() as words:
            if tokenizer is not None:
                tokenizer.save_pretrained(words)
            target.mkdir(parents=True, exist_ok=True)
            for path in [*step.program.packages, *filter(Path.is_file, Path(words).iterdir())]:
                package.copy_into(target, path)
    except Unsupported as reason:
        raise ValueError(f"quip: the model has no compiled step, because {reason}") from reason
    tensors = step.program.tensors
    ops._write_checkpoint(str(target / "step.safetensors"), list(tensors), list(tensors.values()))


@contextmanager
def _with_packages(model: LanguageModel, cached_only: bool) -> Iterator[Step]:
    if cached_only and not any(package.cache_folder().glob("*.pt2")):
        raise Unsupported(program.NOT_CACHED)
    ends = model.generation_config.eos_token_id
    end_tokens = [] if ends is None else torch.as_tensor(ends, device="cpu").flatten().tolist()
    with plain_modes(torch.device("cpu")):
        both = traces(model)
        with program.loaded(both, _MOST_TOKENS, cached_only, end_tokens) as loaded:
            step = Step(both[0], loaded)
            with step.start(model) as text:
                check_logits(model, lambda parts: list(map(text.append, parts)))
            yield step
