"""The finished runs as tables and a plot."""

import statistics
from collections.abc import Iterator
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter
from quip_torch.language.evaluation import Estimate

from ..folder import Folder
from ..markdown import markdown_table
from . import plan

Finished = list[tuple[plan.Run, dict[str, Any]]]


def write(folder: Folder) -> None:
    def finished(runs: list[plan.Run]) -> Finished:
        return [(run, result) for run in runs if (result := folder.read(run.name))]

    tables = [_ablation(finished(plan.ABLATION))]
    if dense := folder.read(plan.DENSE.name):
        tables.insert(0, _sizes(finished(plan.SIZES), dense))
        _plot(finished(plan.SIZES), dense).savefig(folder.path / "quality.png", dpi=90)
    page = "\n\n".join(markdown_table(header, rows) for header, *rows in tables)
    (folder.path / "tables.md").write_text(page + "\n", encoding="utf-8")


def _ratio(result: dict[str, Any], dense: dict[str, Any]) -> Estimate:
    pairs = zip(result["losses"], dense["losses"], strict=True)
    return Estimate.mean([loss - dense_loss for loss, dense_loss in pairs]).exp()


def _sizes(runs: Finished, dense: dict[str, Any]) -> Iterator[list[str]]:
    perplexity = Estimate.mean(dense["losses"]).exp()
    yield ["", "bits", "MB", f"perplexity over dense ({perplexity.value:.1f})", "CPU minutes"]
    for run, result in runs:
        yield [
            run.label,
            run.ggml_type.upper() or f"{run.bits:g}",
            f"{result['bytes'] / 1e6:.1f}",
            f"{_ratio(result, dense):.3f}",
            f"{result['cpu_seconds'] / 60:.1f}",
        ]


def _ablation(runs: Finished) -> Iterator[list[str]]:
    models = [*dict.fromkeys(run.model for run, _ in runs)]
    yield ["", *(title for model in models for title in (model, "CPU s"))]
    for label in dict.fromkeys(run.label for run in plan.ABLATION):
        cells = [label]
        for model in models:
            cells += _over_seeds([r for run, r in runs if (run.model, run.label) == (model, label)])
        yield cells


def _over_seeds(results: list[dict[str, Any]]) -> list[str]:
    """The mean loss with its least and most, and the mean time."""
    if not results:
        return ["", ""]
    losses = [result["loss"] for result in results]
    spread = f" ({min(losses):.3f} to {max(losses):.3f})" if len(losses) > 1 else ""
    seconds = statistics.mean(result["cpu_seconds"] for result in results)
    return [f"{statistics.mean(losses):.3f}{spread}", f"{seconds:.0f}"]


def _plot(runs: Finished, dense: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for label, marker in zip(dict.fromkeys(run.label for run in plan.SIZES), "os^vD", strict=True):
        points = sorted(
            (result["bytes"] / 1e6, _ratio(result, dense).value - 1, run.ggml_type.upper())
            for run, result in runs
            if run.label == label
        )
        axes.plot([p[0] for p in points], [100 * p[1] for p in points], marker=marker, label=label)
        for size, excess, name in points:
            axes.annotate(name, (size, 100 * excess), xytext=(5, 5), textcoords="offset points")
    axes.set(title="GPT-2 on WikiText-2", xlabel="file, MB", yscale="log")
    axes.set_ylabel("perplexity above the dense model's")
    axes.yaxis.set_major_formatter(FormatStrFormatter("%g%%"))
    axes.margins(x=0.08)
    axes.grid(alpha=0.3)
    axes.legend()
    return figure
