"""Plain questions for a chat model, and its greedy answers."""

import re
from pathlib import Path
from typing import NamedTuple

import torch
from quip_torch.language.chat_template import answer_end_tokens, prompt_tokens
from quip_torch.language.language_model import LanguageModel, Tokenizer

TOKENS = 40  # The most in an answer.
BATCH_SIZE = 34


class Question(NamedTuple):
    text: str
    words: str  # questions.txt describes them.

    def accepts(self, answer: str) -> bool:
        def holds(word: str) -> bool:
            # A whole word, and a whole number: 5 is not in 2.5, 5.2 or 5,000.
            before = r"(?<!\w)(?<!\d[.,])" if word[0].isalnum() else ""
            after = r"(?!\w|(?<=\d)[.,]\d)" if word[-1].isalnum() else ""
            return re.search(before + re.escape(word) + after, answer, re.IGNORECASE) is not None

        # The numbers of a list's items are no answer to a sum.
        answer = re.sub(r"(?m)^\s*\d+\. (?=\S)", "", answer)
        return all(any(map(holds, group.split("|"))) for group in self.words.split(" & "))


_LINES = Path(__file__).with_name("questions.txt").read_text(encoding="utf-8").splitlines()
QUESTIONS = [Question(*line.split(" => ")) for line in _LINES if line and line[0] != "#"]


def prompts(tokenizer: Tokenizer) -> list[list[int]]:
    return [prompt_tokens(tokenizer, [{"role": "user", "content": q.text}]) for q in QUESTIONS]


def write(model: LanguageModel, tokenizer: Tokenizer, prompts: list[list[int]]) -> list[list[int]]:
    """Each answer's tokens, with the one that ends it."""
    ends = answer_end_tokens(model, tokenizer)
    order = sorted(range(len(prompts)), key=lambda index: len(prompts[index]))  # For less padding.
    written = {}
    for first in range(0, len(order), BATCH_SIZE):
        indices = order[first : first + BATCH_SIZE]
        rows = [prompts[index] for index in indices]
        width = len(rows[-1])
        output = model.generate(
            torch.tensor([[0] * (width - len(row)) + row for row in rows]),
            attention_mask=torch.tensor(
                [[0] * (width - len(row)) + [1] * len(row) for row in rows]
            ),
            max_new_tokens=TOKENS,
            do_sample=False,
            num_beams=1,
            repetition_penalty=1.0,
            eos_token_id=ends,
            pad_token_id=ends[0],
        )
        for index, tokens in zip(indices, output[:, width:].tolist(), strict=True):
            last = next((at for at, token in enumerate(tokens) if token in ends), len(tokens))
            written[index] = tokens[: last + 1]
    return [written[index] for index in range(len(prompts))]
