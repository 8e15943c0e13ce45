"""From a text file, as people really save it, to windows of tokens."""

import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from quip_torch.language.data import documents, files, records
from quip_torch.language.data.documents import Chat

MIN_TOKENS = 32  # A perplexity over fewer says nothing.
PIECE_CHARACTERS = 50_000

T = TypeVar("T")
Encode = Callable[[str], list[int]]


def read_text(path: Path) -> str:
    """The file's text with "\\n" line ends. It must be UTF-8, or mark its encoding."""
    return files.composed(files.decode(path, files.read_bytes(path)))


def read_records(path: Path, parse: Callable[[dict[str, Any]], T]) -> list[T]:
    """`parse` of each record of a JSON or Parquet file. What it raises is given a place."""
    data = files.read_bytes(path)
    if records.is_parquet(data):
        return records.parse_each(path, records.of_parquet(path, data), parse)
    return records.parse_each(path, records.of_json(path, files.decode(path, data)), parse)


def read_corpus(path: Path, field: str = "text") -> str:
    """A plain text, or the `field` of every record, a blank line apart."""
    return "\n\n".join(as_text(each) for each in documents.read(path, field))


def as_text(document: str | Chat, tokenizer: Any = None) -> str:
    """A chat goes through the tokenizer's template, or without one has a line for each turn."""
    if isinstance(document, str):
        return document
    if not document or not getattr(tokenizer, "chat_template", None):
        return "\n".join(turn["content"] for turn in document)
    try:
        return str(tokenizer.apply_chat_template(document, tokenize=False))
    except Exception as error:  # A template is a program, and may raise anything.
        raise ValueError(
            "quip: the chat template must accept each chat, got a refusal of the one that begins "
            f"{document[0]['content']!r:.60}: {error}"
        ) from error


def tokenize(text: str, encode: Encode) -> Tensor:
    """The tokens of the whole text, as if it were encoded as one string."""
    return torch.cat([torch.tensor(encode(piece), dtype=torch.long) for piece in _pieces(text)])


def read_tokens(path: Path, encode: Encode, field: str = "text") -> Tensor:
    """The tokens of a file that is long enough to measure a perplexity on."""
    return scorable_tokens(path, read_corpus(path, field), encode)


def scorable_tokens(path: Path, text: str, encode: Encode) -> Tensor:
    """The same, for a text that has been read from `path` already."""
    tokens = tokenize(text, encode)
    if len(tokens) < MIN_TOKENS:
        raise ValueError(
            f"quip: the text {path} is too short: a perplexity needs {MIN_TOKENS} tokens, "
            f"got {len(tokens)}"
        )
    return tokens


def evenly_spaced(items: Sequence[T], count: int) -> list[T]:
    """`count` of the items, from the first on; all of them for 0, or if there are no more."""
    count = min(count or len(items), len(items))
    return [items[index * len(items) // count] for index in range(count)]


def cut_windows(tokens: Tensor, length: int, count: int = 0, start: Sequence[int] = ()) -> Tensor:
    """Evenly spaced windows (count, length) that do not overlap, each beginning with `start`.

    A text shorter than `length` is one window.
    """
    step = min(length - len(start), len(tokens))
    opening = tokens.new_tensor(start)
    firsts = evenly_spaced(range(0, len(tokens) - step + 1, step), count)
    return torch.stack([torch.cat([opening, tokens[first : first + step]]) for first in firsts])


def _pieces(text: str) -> Iterator[str]:
    """Cuts after words, where no token spans, as a tokenizer needs much memory a character."""
    word_end = re.compile(r"\S[ \n]")
    start = 0
    while match := word_end.search(text, start + PIECE_CHARACTERS):
        yield text[start : match.start() + 1]
        start = match.start() + 1
    yield text[start:]
