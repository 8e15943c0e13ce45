"""quip-torch eval"""

import argparse
import json
import math
from pathlib import Path
from typing import Any

from torch import Tensor

from quip_torch.cli.arguments import TASK_TITLES
from quip_torch.cli.models import Source
from quip_torch.cli.terminal import printable, tell
from quip_torch.language import evaluation, text
from quip_torch.language.chat_template import Chats
from quip_torch.language.data import documents
from quip_torch.language.evaluation import Estimate, Question
from quip_torch.language.language_model import LanguageModel, Tokenizer, start_tokens

LABELS = {
    "perplexity_ratio": "perplexity over dense",
    "divergence": "KL divergence (nats)",
    "agreement": "top-1 agreement (%)",
    "accuracy": "accuracy (%)",
    "normalized_accuracy": "normalized accuracy (%)",
}
DENSE = "dense_"  # Before a metric's name, it is the dense model's.


def run(arguments: argparse.Namespace) -> None:
    tasks = read_tasks(arguments)
    if arguments.text is None and not tasks:
        raise ValueError("name something to score on: --text, --lambada, --piqa or --arc-easy")
    source = Source(arguments.model)
    original = None if arguments.dense is None else Source(arguments.dense)
    if original and original.tokenizer.get_vocab() != source.tokenizer.get_vocab():
        raise ValueError(f"--dense {original.name} has another vocabulary than {source.name}")
    windows = None
    if arguments.text is not None:
        length = source.length(arguments.length)
        if original:
            original.length(length)
        windows = read_windows(
            arguments.text, arguments.field, source.tokenizer, length, arguments.windows
        )

    model = source.load(arguments.dtype, arguments.device)
    dense = original.load(arguments.dtype, arguments.device) if original else None
    results: dict[str, Any] = {}

    def record(name: str, title: str, size: dict[str, int], scores: dict[str, Estimate]) -> None:
        results[name] = size | {metric: _to_json(score) for metric, score in scores.items()}
        if not arguments.json:
            print(printable(_table(title, scores)), flush=True)

    if windows is not None:
        count, length = windows.shape
        title = f"{arguments.text.name}: {count} x {length} tokens"
        size = {"windows": count, "length": length}
        record("text", title, size, _score_text(model, dense, windows))
    for name, questions in tasks.items():
        title = f"{TASK_TITLES[name]}: {len(questions)} questions"
        scores = _score_task(model, dense, source.tokenizer, questions)
        record(name, title, {"questions": len(questions)}, scores)
    if arguments.json:
        print(json.dumps(results, indent=2))


def read_tasks(arguments: argparse.Namespace) -> dict[str, list[Question]]:
    """The questions of each task whose file is named."""
    return {
        name: text.evenly_spaced(evaluation.read_task(name, path), arguments.questions)
        for name in evaluation.TASKS
        if (path := getattr(arguments, name)) is not None
    }


def read_windows(path: Path, field: str, tokenizer: Tokenizer, length: int, count: int) -> Tensor:
    chats = Chats(tokenizer)
    corpus = "\n\n".join(map(chats.as_text, documents.read(path, field)))
    # Dropping them would make the figure differ from what other tools give for the same file.
    if blank := sum(not line.strip() for line in corpus.splitlines()):
        tell(f"note: the {blank} blank lines of the text are scored too")
    tokens = text.scorable_tokens(path, corpus, chats.encode)
    return text.cut_windows(tokens, length, count, start_tokens(tokenizer))


def _score_text(
    model: LanguageModel, dense: LanguageModel | None, windows: Tensor
) -> dict[str, Estimate]:
    if dense is None:
        return {"perplexity": evaluation.perplexity(model, windows)}
    return evaluation.compare(model, dense, windows)._asdict()


def _score_task(
    model: LanguageModel,
    dense: LanguageModel | None,
    tokenizer: Tokenizer,
    questions: list[Question],
) -> dict[str, Estimate]:
    scores = evaluation.zero_shot(model, tokenizer, questions)
    if dense is not None:
        for metric, score in evaluation.zero_shot(dense, tokenizer, questions).items():
            scores[DENSE + metric] = score
    return scores


def _table(title: str, scores: dict[str, Estimate]) -> str:
    lines = [title]
    for metric, score in scores.items():
        if not metric.startswith(DENSE):
            line = f"  {LABELS.get(metric, metric):<25}{_cell(metric, score):>18}"
            if DENSE + metric in scores:
                line += f"   dense {_cell(metric, scores[DENSE + metric])}"
            lines.append(line)
    return "\n".join(lines)


def _cell(metric: str, score: Estimate) -> str:
    if LABELS.get(metric, "").endswith("(%)"):
        return f"{score.percent():.1f}"
    return format(score, ".2f" if metric == "perplexity" else ".4f")


def _to_json(score: Estimate) -> dict[str, float | None]:
    return {name: part if math.isfinite(part) else None for name, part in score._asdict().items()}
