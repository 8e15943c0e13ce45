"""Finds the arguments that mark padding, and the layers that each of them serves."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

# Each site's input in one run, as a number for each row, and the sites in the order of their calls.
Rows = dict[int, Tensor]
Arguments = Mapping[str, Any]

_NAMES = re.compile(r"(.*_)?(attention|padding|pad|input|text|token)_mask|mask")
_SURE_NAMES = re.compile(r"((de|en)coder_)?attention_mask|.*key_padding_mask|labels")
_USUAL = "attention_mask"
_IGNORED_LABEL = -100


@dataclass
class Masks:
    """What the library takes. A run has a mask for each batch, or an empty tensor for none."""

    runs: list[list[Tensor]]  # The first is also that of the model's result.
    run_of_site: list[int] = field(default_factory=list)  # Empty if all have the first.
    notes: list[str] = field(default_factory=list)


class _Reading(NamedTuple):
    """One way to lay a mask over a layer's input."""

    name: str
    is_transposed: bool  # For inputs of (length, batch, features).

    def real_tokens(self, arguments: Arguments) -> Tensor | None:
        real = _real_tokens(self.name, arguments.get(self.name))
        return real.t() if real is not None and self.is_transposed else real


def find(
    batches: Sequence[Arguments],
    site_count: int,
    has_decoder: bool,
    rows_of: Callable[[int, Arguments], Rows],
) -> Masks:
    """`rows_of(index, arguments)` runs a batch with those of its arguments replaced. `has_decoder`
    says whether the model may make a second sequence out of `labels`."""
    given = list(dict.fromkeys(name for batch in batches for name in batch))
    sides = {_side(name) for name in given if name != "labels" or has_decoder}
    padded: dict[str, int] = {}  # The first batch in which each mask marks something.
    for index, batch in enumerate(batches):
        for name in batch:
            is_mask = _NAMES.fullmatch(name) or _stands_for_a_mask(name, batch)
            if is_mask and (real := _real_tokens(name, batch[name])) is not None and not real.all():
                padded.setdefault(name, index)

    if not padded:
        return Masks([_run(None, batches)])
    if [*padded] == [_USUAL] and len(sides) == 1:
        return _by_shape(batches, padded)
    try:
        served, last = _try_out(batches, padded, rows_of)
    except RuntimeError:  # The model may count its tokens, such as those that stand for an image.
        return _by_shape(batches, padded)
    owners: dict[int, _Reading] = {}
    for reading in sorted(served, key=lambda reading: -len(served[reading])):
        owners = dict.fromkeys(served[reading], reading) | owners
    readings = list(dict.fromkeys([owners.get(last), None, *owners.values()]))
    return Masks(
        [_run(reading, batches) for reading in readings],
        [readings.index(owners.get(site)) for site in range(site_count)],
        [_note(name, sum(each.name == name for each in owners.values())) for name in padded],
    )


def _by_shape(batches: Sequence[Arguments], names: Iterable[str]) -> Masks:
    usual = f"Padding is marked by {_USUAL}, for each layer whose input has its shape."
    notes = [usual if name == _USUAL else _note(name, 0) for name in names]
    return Masks([_run(_Reading(_USUAL, False), batches)], notes=notes)


def _note(name: str, count: int) -> str:
    if count:
        return f"Padding is marked by {name}, for {count} of the layers."
    return f"No layer's input follows {name}, so what it marks was taken for real tokens."


def _side(name: str) -> str:
    """Which of a model's sequences an argument belongs to."""
    if re.match(r"decoder_|tgt|labels$", name):
        return "decoder"
    return "memory" if re.match(r"encoder_|memory", name) else "main"


def _stands_for_a_mask(name: str, batch: Arguments) -> bool:
    """transformers' collators pad a decoder's labels, and give it no mask."""
    return (
        name == "labels" and "decoder_input_ids" in batch and "decoder_attention_mask" not in batch
    )


def _real_tokens(name: str, mask: Any) -> Tensor | None:
    """True at the real tokens, unless this is another kind of mask, such as an additive one."""
    if not isinstance(mask, Tensor) or mask.numel() == 0 or (name != _USUAL and mask.dim() != 2):
        return None
    if name == "labels":
        real = mask != _IGNORED_LABEL
    elif name.endswith("key_padding_mask"):
        real = mask == 0
    elif not ((mask == 0) | (mask == 1)).all():
        return None
    else:
        # Other names go both ways, but the first token is seldom padding.
        real = mask == (1 if name.endswith(_USUAL) else mask[:, 0].float().mean().round())
    return real if real.any() else None


def _run(reading: _Reading | None, batches: Sequence[Arguments]) -> list[Tensor]:
    masks = [None if reading is None else reading.real_tokens(batch) for batch in batches]
    return [torch.empty(0, device="cpu") if mask is None else mask for mask in masks]


def _try_out(
    batches: Sequence[Arguments], padded: dict[str, int], rows_of: Callable[[int, Arguments], Rows]
) -> tuple[dict[_Reading, list[int]], int]:
    """A mask serves a site if other padding changes that site's input, at padded places alone.
    Also gives the last site to be called."""
    usual = {index: rows_of(index, {}) for index in set(padded.values())}
    served: dict[_Reading, list[int]] = {}
    for name, index in padded.items():
        for reading in (_Reading(name, False), _Reading(name, True)):
            real = reading.real_tokens(batches[index])
            assert real is not None
            if changes := _other_padding(batches[index], name, real):
                changed = _changed_rows(usual[index], rows_of(index, changes), real)
                sites = [site for site, rows in changed.items() if not rows[real.flatten()].any()]
                # A mask of another name may mark something else, which real tokens then depend on.
                if _SURE_NAMES.fullmatch(name) or len(sites) == len(changed):
                    served[reading] = sites
    return served, [-1, *next(iter(usual.values()))][-1]


def _other_padding(batch: Arguments, mask_name: str, real: Tensor) -> dict[str, Tensor]:
    """The mask's sequences, with their real tokens copied over their padding."""
    changes = {}
    for name, value in batch.items():
        is_sequence = isinstance(value, Tensor) and value.shape[: real.dim()] == real.shape
        if is_sequence and _side(name) == _side(mask_name) and not re.search("mask|^labels$", name):
            kept = real.to(value.device)
            places = torch.arange(int((~kept).sum()), device=value.device) % int(kept.sum())
            changes[name] = value.index_put((~kept,), value[kept][places])
    return changes


def _changed_rows(usual: Rows, other: Rows, mask: Tensor) -> Rows:
    """For each site whose input fits the mask and has changed, the rows that have."""
    changed = {}
    for site, rows in other.items():
        fits = rows.shape in (mask.shape, (mask.numel(),))
        if fits and site in usual and usual[site].shape == rows.shape:
            # A mixture of experts rounds a token differently among other tokens.
            differs = (rows - usual[site]).abs() > 0.02 * usual[site].abs().mean()
            if differs.any():
                changed[site] = differs.flatten().to(mask.device)
    return changed
