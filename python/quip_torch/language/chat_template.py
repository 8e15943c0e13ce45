"""What a tokenizer's chat template writes around each turn, learned by rendering it."""

import re
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from quip_torch.language import text
from quip_torch.language.language_model import (
    LanguageModel,
    Tokenizer,
    encode_continuation,
    encoder,
)

Message = dict[str, str]  # Its role and its content.

_PROBE = [
    {"role": "user", "content": "QuipAsks"},
    {"role": "assistant", "content": "QuipAnswers"},
    {"role": "user", "content": "QuipAsksAgain"},
]
_CUT = "\ufdd0"  # Unicode keeps this code point for a program's own use.


def has_template(tokenizer: Tokenizer) -> bool:
    return bool(getattr(tokenizer, "chat_template", None))


def render(tokenizer: Tokenizer, messages: list[Message]) -> str:
    """The conversation, up to the point where the model's next answer begins."""
    return _apply(tokenizer, _in_parts(messages) if _wants_parts(tokenizer) else messages)


def prompt_tokens(tokenizer: Tokenizer, messages: list[Message]) -> list[int]:
    chats = Chats(tokenizer)
    return chats.encode(render(tokenizer, chats.cut(messages)))


def _apply(tokenizer: Tokenizer, messages: list[Any], opens_answer: bool = True) -> str:
    try:
        rendered: str = tokenizer.apply_chat_template(
            messages, tokenize=False, add_generation_prompt=opens_answer
        )
    except Exception as error:  # A template is a program, and may raise anything.
        raise ValueError(f"the chat template refuses the conversation: {error}") from error
    return rendered


def _in_parts(messages: list[Message]) -> list[Any]:
    return [each | {"content": [{"type": "text", "text": each["content"]}]} for each in messages]


def _wants_parts(tokenizer: Tokenizer) -> bool:
    """A multimodal model's template may take only a list of parts, and drop a plain string."""

    def writes(messages: list[Any]) -> bool:
        with suppress(ValueError):
            return "QuipAsks" in _apply(tokenizer, messages)
        return False

    return not writes(_PROBE[:1]) and writes(_in_parts(_PROBE[:1]))


class Chats:
    """Encodes conversations so that a marker in a message stays text, and opens no turn.

    A tokenizer finds a marker such as <|end|> wherever it stands. So each one in a message is cut
    after its first character, and the two sides are encoded apart.
    """

    def __init__(self, tokenizer: Tokenizer) -> None:
        self._tokenizer = tokenizer
        self._has_template = has_template(tokenizer)
        self._wants_parts = self._has_template and _wants_parts(tokenizer)
        template = turns = str(getattr(tokenizer, "chat_template", ""))
        with suppress(ValueError):
            probe = _in_parts(_PROBE) if self._wants_parts else _PROBE
            turns = _apply(tokenizer, probe, opens_answer=False)
        # An answer keeps the tags that the model writes within a turn, such as those for thinking.
        self._in_answers = _first_characters(_markers(tokenizer, turns))
        self._in_others = _first_characters(_markers(tokenizer, turns + template))

    def cut(self, messages: list[Message]) -> list[Message]:
        """All of each message, such as its tool calls."""
        return [self.cut_all(each, each["role"] == "assistant") for each in messages]

    def cut_all(self, value: Any, is_answer: bool = False) -> Any:
        """Every string of a value from JSON."""
        if isinstance(value, str):
            return (self._in_answers if is_answer else self._in_others).sub(rf"\g<0>{_CUT}", value)
        cut = partial(self.cut_all, is_answer=is_answer)
        if isinstance(value, dict):
            return {cut(name): cut(part) for name, part in value.items()}
        return list(map(cut, value)) if isinstance(value, list) else value

    def as_text(self, document: str | list[Message]) -> str:
        """A file's text or conversation, for `encode`."""
        if isinstance(document, str) or not self._has_template:
            return text.as_text(document)
        messages = self.cut(document)
        return text.as_text(_in_parts(messages) if self._wants_parts else messages, self._tokenizer)

    def encode(self, rendered: str) -> list[int]:
        first, *others = rendered.split(_CUT)
        tokens = encoder(self._tokenizer)(first)
        for piece in others:
            tokens += encode_continuation(self._tokenizer, piece)
        return tokens


def _markers(tokenizer: Tokenizer, written: str) -> set[str]:
    """The special tokens, and the added ones in `written`, less those that are only spaces."""
    added = tokenizer.added_tokens_decoder.values()
    found = {token.content for token in added if token.special or token.content in written}
    return set(filter(str.strip, {*found, *tokenizer.all_special_tokens}))


def _first_characters(markers: Iterable[str]) -> re.Pattern[str]:
    """Matches one character at a time, so that markers which overlap are all found."""
    return re.compile(f"(?=(?:{'|'.join(map(re.escape, sorted(markers))) or '(?!)'})).", re.DOTALL)


class Markers(NamedTuple):
    """A conversation reads: opening, question, to_answer, answer, to_question, question, ..."""

    opening: str  # It includes the template's own system prompt, if there is one.
    to_answer: str
    to_question: str

    @classmethod
    def of(cls, tokenizer: Tokenizer) -> "Markers":
        # The first answer's marker comes from a rendering of its own, because a template may open
        # a new answer in another way than a past one, such as with a tag for thinking.
        opening, asked, to_answer = render(tokenizer, _PROBE[:1]).partition("QuipAsks")
        rest = render(tokenizer, _PROBE).partition("QuipAnswers")[2]
        to_question, asked_again, _ = rest.partition("QuipAsksAgain")
        if not (asked and asked_again):
            raise ValueError("the chat template must write every turn, but it leaves one out")
        return cls(opening, to_answer, to_question)


def end_tokens(model: LanguageModel, tokenizer: Tokenizer, marker: str) -> list[int]:
    """The tokens that end a turn which `marker` follows. A model's settings often omit one."""
    configured = model.generation_config.eos_token_id
    ends = [*(configured if isinstance(configured, list) else [configured]), tokenizer.eos_token_id]
    special = {*tokenizer.all_special_ids, *tokenizer.added_tokens_decoder}
    ends += [token for token in encoder(tokenizer)(marker.lstrip()) if token in special][:1]
    return sorted({token for token in ends if token is not None})


def answer_end_tokens(model: LanguageModel, tokenizer: Tokenizer) -> list[int]:
    try:
        marker = Markers.of(tokenizer).to_question
    except ValueError:  # The template may still serve for a single question.
        marker = ""
    return end_tokens(model, tokenizer, marker)
