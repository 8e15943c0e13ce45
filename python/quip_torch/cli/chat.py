"""quip-torch chat"""

import argparse
import importlib
import sys
from collections.abc import Iterator
from contextlib import suppress
from itertools import takewhile
from typing import Any

import torch

from quip_torch.cli.generate import Streamer, load, require_utf8, write
from quip_torch.cli.models import Source
from quip_torch.cli.terminal import tell
from quip_torch.generation.caches import is_plain
from quip_torch.language.chat_template import (
    Message,
    answer_end_tokens,
    has_template,
    prompt_tokens,
)
from quip_torch.language.language_model import LanguageModel, Tokenizer, context_length


def run(arguments: argparse.Namespace) -> None:
    chat = Chat(Source(arguments.model), arguments)
    # All that can refuse an argument comes before the weights load.
    chat.fit("Hi" if arguments.prompt is None else arguments.prompt)
    model = load(chat.source, arguments)
    torch.manual_seed(arguments.seed)
    if arguments.prompt is not None:
        chat.answer(model, arguments.prompt)
        return
    for line in _lines():
        try:
            if question := line.lstrip("\ufeff").strip():
                chat.answer(model, question)
        except ValueError as error:
            if not sys.stdin.isatty():
                raise
            tell(f"note: {error}")  # A person can try again, and keep the conversation.


class Chat:
    def __init__(self, source: Source, arguments: argparse.Namespace) -> None:
        if not has_template(source.tokenizer):
            raise ValueError(
                f"the model {source.name} has no chat template; "
                "quip-torch generate continues a text with it"
            )
        self.source, self.arguments = source, arguments
        self.context = context_length(source.config) or sys.maxsize
        self.system: list[Message] = []
        if arguments.system is not None:
            require_utf8("system prompt", arguments.system)
            self.system = [{"role": "system", "content": arguments.system}]
        self.history: list[Message] = []  # Questions and answers in turn.
        self._cache: Any = None
        self._cached_tokens: list[int] = []

    def fit(self, question: str) -> tuple[list[Message], list[int]]:
        """The latest turns that leave room for an answer, with the question; and their tokens."""
        require_utf8("prompt", question)
        if not question.strip():
            raise ValueError("the prompt is empty")
        room = min(self.arguments.tokens, self.context // 2)
        for first in range(0, len(self.history) + 1, 2):
            turns = [*self.history[first:], {"role": "user", "content": question}]
            prompt = prompt_tokens(self.source.tokenizer, self.system + turns)
            if len(prompt) + room <= self.context:
                break
        if len(prompt) >= self.context:
            raise ValueError(
                f"the prompt must be shorter than the context of {self.context} tokens, "
                f"got {len(prompt)}"
            )
        return turns, prompt

    def answer(self, model: LanguageModel, question: str) -> None:
        turns, prompt = self.fit(question)
        if len(turns) <= len(self.history):
            tell("note: the context is full, so the earliest turns are forgotten")
        tokenizer = self.source.tokenizer
        ends = answer_end_tokens(model, tokenizer)
        most = min(self.arguments.tokens, self.context - len(prompt))
        output = write(
            model,
            prompt,
            self.arguments,
            tokenizer,
            max_new_tokens=most,
            eos_token_id=ends or None,
            streamer=_AnswerStreamer(tokenizer, ends),
            return_dict_in_generate=True,
            **self._take_cache(prompt),
        )
        tokens = output.sequences[0].tolist()
        if is_plain(output.cache):
            self._cache, self._cached_tokens = output.cache, tokens[:-1]
        written = tokens[len(prompt) :]
        if written[-1] in ends:
            written.pop()
        elif len(written) == most:  # Otherwise it wrote a stop string.
            cause = "--tokens" if most == self.arguments.tokens else "the end of the context"
            tell(f"note: {cause} cut the answer short at {most} tokens")
        text = tokenizer.decode(written, skip_special_tokens=True)
        self.history = [*turns, {"role": "assistant", "content": text}]

    def _take_cache(self, prompt: list[int]) -> dict[str, Any]:
        """The last turn's, as far as it serves. A template may write an old answer in a new way."""
        cache, self._cache = self._cache, None
        pairs = zip(self._cached_tokens, prompt[:-1], strict=False)
        shared = sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], pairs))
        surplus = len(self._cached_tokens) - shared
        if cache is None or 2 * shared < len(prompt):  # A short start is quicker to reread.
            return {}
        if surplus:
            # A window, or a state of fixed size, has forgotten what it would need to go back.
            if any(cache.is_sliding + cache.is_linear):
                return {}
            cache.crop(-surplus)
        return {"cache": cache}


class _AnswerStreamer(Streamer):
    """Prints neither the prompt nor the turn's end, which a tokenizer may not count as special."""

    def __init__(self, tokenizer: Tokenizer, ends: list[int]) -> None:
        super().__init__(tokenizer, skip_prompt=True, skip_special_tokens=True)
        self.ends = ends

    def put(self, value: torch.Tensor) -> None:
        if self.next_tokens_are_prompt or value.item() not in self.ends:
            super().put(value)  # type: ignore[no-untyped-call]


def _lines() -> Iterator[str]:
    if not sys.stdin.isatty():
        yield from sys.stdin
        return
    with suppress(ImportError):
        importlib.import_module("readline")  # It gives input() line editing and a history.
    tell("Type a message, or Ctrl-D to leave.")
    with suppress(EOFError):
        while True:
            yield input("> ")
    print()
