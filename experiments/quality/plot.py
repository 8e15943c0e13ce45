"""Plots a chat model's quality against its bytes or its tuning, from what `score --json` writes."""

import json
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter
from quip_torch.cli import guarded
from quip_torch.cli.arguments import Parser, path

PROGRAM = "python -m experiments.quality.plot"
Results = dict[str, dict[str, Any]]


def draw(results: Results, title: str) -> Figure:
    dense_right = results["dense"]["right"]
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    figure.suptitle(title)
    perplexity, answers = figure.subplots(1, 2)
    _draw_curves(perplexity, results, lambda result: result["perplexity_ratio"][0] - 1)
    perplexity.set(ylabel="perplexity above the dense model's", yscale="log")
    perplexity.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    _draw_curves(answers, results, lambda result: result["right"] / dense_right)
    answers.set(ylabel="right answers, as a share of dense")
    for axes in (perplexity, answers):
        axes.yaxis.set_major_formatter(FormatStrFormatter("%g%%"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    perplexity.legend()
    return figure


def _draw_curves(axes: Axes, results: Results, share: Callable[[dict[str, Any]], float]) -> None:
    for label, is_gguf, marker in (("quip", False, "o"), ("llama.cpp", True, "s")):
        points = sorted(
            (result["bytes"] / 1e6, 100 * share(result), Path(name).name.removesuffix(".gguf"))
            for name, result in results.items()
            if name != "dense" and name.endswith(".gguf") == is_gguf
        )
        axes.plot([p[0] for p in points], [p[1] for p in points], marker, label=label)
        shift, edge = (6, "left") if is_gguf else (-6, "right")
        for size, percent, name in points:
            axes.annotate(name, (size, percent), (shift, -3), textcoords="offset points", ha=edge)
    axes.set(xlabel="tensors, MB")
    axes.margins(x=0.26, y=0.1)
    axes.grid(alpha=0.3)


def draw_tuning(results: Results, title: str) -> Figure:
    tuned = [each for each in results.values() if each.get("tuning_seconds") is not None]
    if not tuned:
        raise ValueError("--by-tuning needs the scores of a model of the recipe best, got none")
    tuned.sort(key=lambda result: result["tuning_seconds"])
    minutes = [result["tuning_seconds"] / 60 for result in tuned]
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    figure.suptitle(title)
    curves = {
        "perplexity over dense": [result["perplexity_ratio"][0] for result in tuned],
        "chat KL": [result["chat_divergence"] for result in tuned],
    }
    for axes, (label, values) in zip(figure.subplots(1, 2), curves.items(), strict=True):
        axes.plot(minutes, values, "o-")
        axes.set(xlabel="minutes of tuning", ylabel=label)
        axes.grid(alpha=0.3)
    return figure


def write(files: Sequence[Path], title: str, output: Path, by_tuning: bool) -> None:
    results: Results = {}
    for file in files:
        results |= json.loads(file.read_text(encoding="utf-8"))
    (draw_tuning if by_tuning else draw)(results, title).savefig(output, dpi=90)


def main(words: Sequence[str] | None = None) -> int:
    parser = Parser(prog=PROGRAM, description=__doc__)
    parser.add_argument("scores", nargs="+", type=path, metavar="FILE")
    parser.add_argument("--title", default="", metavar="TEXT")
    parser.add_argument("--by-tuning", action="store_true", help="against minutes of tuning")
    parser.add_argument("--output", type=path, required=True, metavar="FILE", help="an image")
    arguments = parser.parse_args(words)
    return guarded(
        PROGRAM,
        lambda: write(arguments.scores, arguments.title, arguments.output, arguments.by_tuning),
    )


if __name__ == "__main__":
    sys.exit(main())
