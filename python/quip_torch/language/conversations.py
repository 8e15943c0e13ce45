"""Has a chat model write both sides of varied conversations."""

import re
from collections.abc import Generator
from random import Random

from quip_torch.language.chat_template import Markers, end_tokens
from quip_torch.language.language_model import (
    LanguageModel,
    Tokenizer,
    encode_continuation,
    encoder,
)
from quip_torch.language.sampling import Writer

# How a user's turn begins; the model writes the rest. Left alone, it would ask much the same every
# time. {word} is drawn from the vocabulary, and {number} from 0 to 99.
_FACTS = (
    *("What is the", "What are the", "Who", "Where", "When did", "Which", "How many", "Why do"),
    *("What is {word}", "How does {word}", "Is it true that", "Name the"),
)
_SUMS = ("What is {number}", "Calculate {number}", "If I have {number}", "Solve for x:")
_CODE = (
    *("Write a Python function that", "In Python, how do I", "Write a JavaScript", "Write a SQL"),
    "What does this code do?\n\n```",
)
_TASKS = (
    *("List", "Give me three", "Explain {word}", "Describe", "Tell me about {word}", "How do I"),
    *("Write a short", "Write a poem about {word}", "Rewrite this sentence:", "Summarize:"),
    *("Translate into French:", "In one sentence, what", "Answer briefly:"),
)
_CHATTER = ("", "Hi", "I need help with", "Can you", "My {word}", "¿Qué", "Wie")
OPENERS = _FACTS * 2 + _SUMS * 2 + _CODE + _TASKS + _CHATTER
FOLLOW_UPS = ("", "Why", "What about", "Can you", "And how", "Thanks! Now")

# Answers are sampled nearer to how a chat model is run; questions need variety more.
QUESTION_TEMPERATURE = 0.8
ANSWER_TEMPERATURE = 0.6
# A turn that has reached one of these lengths ends with its sentence, or at twice the length.
QUESTION_TOKENS = (16, 32)
ANSWER_TOKENS = (16, 24, 32, 64, 128)
NEW_CONVERSATION = 0.4  # The chances, after an answer, of a new conversation,
FOLLOW_UP = 0.4  # and otherwise of a follow-up rather than a new subject.


class Conversations:
    def __init__(self, model: LanguageModel, tokenizer: Tokenizer) -> None:
        self._tokenizer, self._encode = tokenizer, encoder(tokenizer)
        self._markers = Markers.of(tokenizer)
        self._ends = {marker: end_tokens(model, tokenizer, marker) for marker in self._markers}
        self.opening_length = len(self._encode(self._markers.opening))

    def writer(self, random: Random) -> Writer:
        """Conversations one after another, without end, so that its row is never idle."""
        opening, to_answer, to_question = self._markers
        tokens = self._encode(opening + self._opener(random))
        while True:
            limit = random.choice(QUESTION_TOKENS)
            rest = yield from self._turn(tokens, to_answer, limit, is_question=True)
            limit = random.choice(ANSWER_TOKENS)
            rest = yield from self._turn(self._after_text(rest), to_question, limit)
            if rest == to_question and random.random() < NEW_CONVERSATION:
                closing = [t for t in self._encode(to_question) if t in self._ends[to_question]]
                tokens = closing[:1] + self._encode(opening + self._opener(random))
            elif random.random() < FOLLOW_UP:
                tokens = self._after_text(rest + random.choice(FOLLOW_UPS))
            else:
                tokens = self._after_text(rest + self._opener(random))

    def _turn(
        self, given: list[int], marker: str, limit: int, is_question: bool = False
    ) -> Generator[tuple[int, float], int, str]:
        """Writes `given`, then the model's draws. Returns what remains to write of `marker`."""
        temperature = QUESTION_TEMPERATURE if is_question else ANSWER_TEMPERATURE
        # A marker can be empty, or already written, but a draw must follow some token.
        for token in given or self._encode("\n"):
            drawn = yield token, temperature
        written: list[int] = []
        while drawn not in self._ends[marker] and len(written) < 2 * limit:
            written.append(drawn)
            drawn = yield drawn, temperature
            text = self._tokenizer.decode(written)
            # A marker of plain words, such as "User:", has no token of its own to watch for.
            if marker.strip() and text.endswith(marker.strip()):
                return marker[len(marker.rstrip()) :]
            if is_question and text.endswith("?"):
                break
            if len(written) >= limit and re.search(r"\D[.!?]$|[^:\n]\n+$", text):
                break
        return marker

    def _opener(self, random: Random) -> str:
        return random.choice(OPENERS).format(word=self._word(random), number=random.randrange(100))

    def _word(self, random: Random) -> str:
        # Rare tokens are mostly parts of words, so the draw is from the commoner half.
        for _ in range(200):
            token = random.randrange(len(self._tokenizer) // 2)
            text: str = self._tokenizer.decode([*self._encode("a"), token])
            if match := re.search(r"a (\w{5,})$", text):
                return match[1]
        return "it"

    def _after_text(self, text: str) -> list[int]:
        return encode_continuation(self._tokenizer, text)
