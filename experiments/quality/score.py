"""Scores saved quantized chat models beside their dense original.

A model is a folder of quip's, or a GGUF file of llama.cpp's, whose weights are dequantized.
The dense model's side is kept on disk, so a later call runs only its head.
"""

import argparse
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
import transformers
from quip_torch.cli import guarded
from quip_torch.cli.arguments import Parser, path, whole_number
from quip_torch.cli.evaluate import read_windows
from quip_torch.cli.models import Source
from quip_torch.cli.output import REPORT
from quip_torch.language.evaluation import Estimate
from quip_torch.language.language_model import (
    LanguageModel,
    Tokenizer,
    divergences,
    logits_at,
    token_losses,
)
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..folder import digest
from ..markdown import markdown_table
from . import answers

PROGRAM = "python -m experiments.quality.score"
HEADER = ("", "MB", "perplexity over dense", "KL", "answers", "share of dense", "chat KL")
ANSWERS_PER_BATCH = 10

# Tokens (rows, length), and a mask of the positions whose predictions are scored.
Passage = tuple[Tensor, Tensor]


class Judge:
    def __init__(
        self, dense: LanguageModel, tokenizer: Tokenizer, windows: Tensor, cache: Path
    ) -> None:
        self.dense, self.tokenizer, self.windows = dense, tokenizer, windows
        self.prompts = answers.prompts(tokenizer)
        key = digest(windows, self.prompts, answers.TOKENS, *dense.parameters()).split()[-1]
        file = cache / f"dense-{key}.pt"
        if not file.exists():
            cache.mkdir(parents=True, exist_ok=True)
            torch.save(self._dense_side(), partial := file.with_suffix(".partial"))
            partial.replace(file)
        self.kept: dict[str, Any] = torch.load(file)

    def score(self, model: LanguageModel) -> dict[str, Any]:
        ratios, text = [], []
        for window, (passage, states) in zip(self.windows, self.kept["text"], strict=True):
            logits, dense = logits_at(model, *passage), self._dense_logits(states)
            ratios.append(
                (token_losses(logits, window[1:]) - token_losses(dense, window[1:])).mean()
            )
            text.append(divergences(logits, dense).mean())
        chat = [
            divergences(logits_at(model, *passage), self._dense_logits(states))
            for passage, states in self.kept["chat"]
        ]
        return {
            "perplexity_ratio": Estimate.mean(torch.stack(ratios)).exp(),
            "divergence": Estimate.mean(torch.stack(text)),
            "chat_divergence": torch.cat(chat).mean().item(),
        } | self.marks(answers.write(model, self.tokenizer, self.prompts))

    def marks(self, written: list[list[int]]) -> dict[str, Any]:
        texts = self.tokenizer.batch_decode(written, skip_special_tokens=True)
        rows = [
            {"question": question.text, "answer": text, "right": question.accepts(text)}
            for question, text in zip(answers.QUESTIONS, texts, strict=True)
        ]
        return {"right": sum(row["right"] for row in rows), "answers": rows}

    def _dense_side(self) -> dict[str, Any]:
        written = answers.write(self.dense, self.tokenizer, self.prompts)
        inputs = self.windows[:, None, :-1]
        text = [(tokens, torch.ones_like(tokens, dtype=torch.bool)) for tokens in inputs]
        return {
            "answers": written,
            "text": [(each, self._head_inputs(each)) for each in text],
            "chat": [(each, self._head_inputs(each)) for each in _passages(self.prompts, written)],
        }

    def _head_inputs(self, passage: Passage) -> Tensor:
        """They stand for the logits, which are about a hundred times as large."""
        seen: list[Tensor] = []
        head = self.dense.get_output_embeddings()
        with head.register_forward_hook(lambda _, inputs, __: seen.append(inputs[0])):
            logits_at(self.dense, *passage)
        return seen[0]

    def _dense_logits(self, states: Tensor) -> Tensor:
        # Through the whole model, on one token, so that a cap on the logits still applies.
        with self.dense.get_output_embeddings().register_forward_pre_hook(lambda *_: states):
            logits: Tensor = self.dense(self.windows[:1, :1], use_cache=False).logits[0]
        return logits


def _passages(prompts: list[list[int]], written: list[list[int]]) -> list[Passage]:
    """Each prompt with its answer, scored where a token of the answer is predicted."""
    pairs = sorted(zip(prompts, written, strict=True), key=lambda pair: sum(map(len, pair)))
    passages = []
    for first in range(0, len(pairs), ANSWERS_PER_BATCH):
        part = pairs[first : first + ANSWERS_PER_BATCH]
        tokens = [torch.tensor(prompt + answer[:-1]) for prompt, answer in part]
        scored = [torch.tensor([False] * (len(p) - 1) + [True] * len(a)) for p, a in part]
        passages.append((pad_sequence(tokens, True), pad_sequence(scored, True)))
    return passages


def _load(model: Path, dtype: str) -> tuple[LanguageModel, int]:
    """The model, and the bytes of its tensors."""
    if model.suffix != ".gguf":
        size = sum(file.stat().st_size for file in model.glob("*.safetensors"))
        return Source(str(model)).load(dtype), size
    import gguf

    loaded = transformers.AutoModelForCausalLM.from_pretrained(
        model.parent, gguf_file=model.name, dtype=dtype
    )
    return loaded, sum(int(tensor.n_bytes) for tensor in gguf.GGUFReader(model).tensors)


def _tuning_seconds(model: Path) -> float | None:
    """None unless the recipe was `best`."""
    file = model / REPORT
    report = json.loads(file.read_bytes()) if file.is_file() else {}
    return float(report["tuning"]["seconds"]) if "tuning" in report else None


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    original = Source(arguments.dense)
    tokenizer, length = original.tokenizer, original.length(arguments.length)
    for source in (Source(str(each)) for each in arguments.models if each.suffix != ".gguf"):
        if source.tokenizer.get_vocab() != tokenizer.get_vocab():
            raise ValueError(f"--dense {original.name} has another vocabulary than {source.name}")
    windows = read_windows(arguments.text, "text", tokenizer, length, arguments.windows)
    judge = Judge(original.load(arguments.dtype), tokenizer, windows, arguments.cache)

    results = {"dense": judge.marks(judge.kept["answers"])}
    dense_right = results["dense"]["right"]
    rows = [["dense", "", "1", "0", f"{dense_right} of {len(judge.prompts)}", "100%", "0"]]
    for file in arguments.models:
        model, size = _load(file, arguments.dtype)
        facts = {"bytes": size, "tuning_seconds": _tuning_seconds(file)}
        result = results[str(file)] = judge.score(model) | facts
        rows.append(
            [
                str(file),
                f"{result['bytes'] / 1e6:.1f}",
                f"{result['perplexity_ratio']:.3f}",
                f"{result['divergence']:.3f}",
                str(result["right"]),
                f"{result['right'] / dense_right:.0%}" if dense_right else "",
                f"{result['chat_divergence']:.3f}",
            ]
        )
    print(markdown_table(HEADER, rows))
    if arguments.json:
        arguments.json.write_text(json.dumps(results, indent=1), encoding="utf-8")


def main(words: Sequence[str] | None = None) -> int:
    parser = Parser(prog=PROGRAM, description=__doc__)
    add = parser.add_argument
    add("models", nargs="*", type=path, metavar="MODEL", help="a folder, or a .gguf file")
    add("--dense", required=True, metavar="MODEL", help="the original")
    add("--text", type=path, required=True, metavar="FILE", help="for perplexity and KL")
    add("--windows", type=whole_number(0), default=8, metavar="N", help="0 for all (8)")
    add("--length", type=whole_number(2), default=1024, metavar="N", help="of a window (1024)")
    add("--dtype", choices=("float32", "bfloat16"), default="float32", help="(%(default)s)")
    add("--cache", type=path, default="build/score", metavar="FOLDER", help="(%(default)s)")
    add("--json", type=path, metavar="FILE", help="also write the figures and every answer here")
    arguments = parser.parse_args(words)
    return guarded(PROGRAM, lambda: run(arguments))


if __name__ == "__main__":
    sys.exit(main())
