"""The results as Markdown. A run that has not been made is a dash."""

import itertools
import statistics
from collections.abc import Callable
from functools import partial

from quip_torch.cli.arguments import TASK_TITLES
from quip_torch.language.evaluation import Estimate

from ..markdown import markdown_table
from . import plan
from .results import Results

MISSING = "–"
Cell = Callable[[plan.Run], str]
ZERO_SHOT = [("lambada", "perplexity"), *((task, "accuracy") for task in TASK_TITLES)]
DIAGNOSTICS = {
    "fractional_rank": "Share of H's eigenvalues over 1% of the largest",
    "trace_ratio": "tr(D) / tr(H)",
    "mu_weight_before": "μ of W, before",
    "mu_weight_after": "μ of W, after",
    "mu_hessian_before": "μ of H, before",
    "mu_hessian_after": "μ of H, after",
}


def write(results: Results) -> None:
    perplexity = partial(_perplexity, results)
    sections = {
        "Settings": "\n".join(f"- {key}: {value}" for key, value in results.settings.items()),
        f"Perplexity (dense: {perplexity(plan.DENSE)})": _by_method(perplexity),
        "Perplexity over dense": _by_method(lambda run: _ratio(results, run, plan.DENSE)),
        "Proxy loss over tr(W H Wᵀ), in %, mean of layers": _by_method(partial(_proxy, results)),
        "Seconds to quantize": _by_method(partial(_seconds, results)),
        "Zero-shot": _zero_shot(results),
        "Processing steps: perplexity with LDLQ": _ablation(results),
        "Perplexity with float activations, and through the kernels": _kernels(results),
        "Unbiased against biased rounding in LDLQ": _unbiased(results),
        "Layers of the 4-bit QuIP model": _diagnostics(results),
    }
    page = "\n\n".join(f"## {title}\n\n{body}" for title, body in sections.items())
    (results.folder / "tables.md").write_text(page + "\n", encoding="utf-8")


def _by_method(cell: Cell) -> str:
    methods = plan.METHODS | {"LDLQ, unbiased": "ldlq_stochastic", "Clamp-safe": "clamp_safe"}
    columns = [(processing, bits) for processing in plan.PROCESSINGS for bits in plan.BITS]
    return markdown_table(
        ["", *(f"{processing}, {bits} bits" for processing, bits in columns)],
        (
            [label, *(cell(plan.method(rounding, *column)) for column in columns)]
            for label, rounding in methods.items()
        ),
    )


def _zero_shot(results: Results) -> str:
    columns = [column for column in ZERO_SHOT if column[0] in results.settings]
    rows = {}
    for run in itertools.chain(*plan.GROUPS.values()):
        result = results.read(run)
        if scores := [
            Estimate(*result[task][metric]) for task, metric in columns if task in result
        ]:
            rows[plan.name(run)] = [
                f"{score.percent():.1f}%" if metric == "accuracy" else f"{score:,.0f}"
                for score, (_, metric) in zip(scores, columns, strict=True)
            ]
    header = ["", *(f"{TASK_TITLES[task]} {metric}" for task, metric in columns)]
    return markdown_table(header, ([name, *cells] for name, cells in rows.items()))


def _ablation(results: Results) -> str:
    rows = {"Baseline": [plan.optq(bits) for bits in plan.BITS]}
    for label, changes in plan.ABLATIONS.items():
        rows[label] = [plan.quip(bits) | changes for bits in plan.BITS]
    rows["The default recipe"] = [plan.default_recipe(bits) for bits in plan.BITS]
    return markdown_table(
        ["", *(f"{bits} bits" for bits in plan.BITS)],
        ([label, *(_perplexity(results, run) for run in runs)] for label, runs in rows.items()),
    )


def _kernels(results: Results) -> str:
    return markdown_table(
        ["", "float", "int8"],
        (
            [plan.name(run), _perplexity(results, run), _perplexity(results, run, packed=True)]
            for run in plan.HEADLINE
            if run != plan.DENSE
        ),
    )


def _unbiased(results: Results) -> str:
    rows = []
    for processing in plan.PROCESSINGS:
        for bits in plan.BITS:
            runs = [plan.method(each, processing, bits) for each in ("ldlq_stochastic", "ldlq")]
            unbiased, biased = map(results.perplexity, runs)
            difference = (
                f"{unbiased.value - biased.value:+,.1f}" if unbiased and biased else MISSING
            )
            rows.append([f"{processing}, {bits} bits", difference, _ratio(results, *runs)])
    return markdown_table(["", "difference in perplexity", "ratio"], rows)


def _diagnostics(results: Results) -> str:
    rows = []
    for key, label in DIAGNOSTICS.items():
        if values := [layer[key] for layer in results.diagnostics().values()]:
            summaries = (statistics.mean, statistics.pstdev, min, max)
            rows.append([label, *(f"{summary(values):.3g}" for summary in summaries)])
    return markdown_table(["", "mean", "standard deviation", "least", "most"], rows)


def _perplexity(results: Results, run: plan.Run, packed: bool = False) -> str:
    estimate = results.perplexity(run, packed)
    if estimate is None:
        return MISSING
    return format(estimate.value, ",.1f" if estimate.value < 1000 else ",.0f")


def _ratio(results: Results, run: plan.Run, other: plan.Run) -> str:
    ratio = results.ratio(run, other)
    return MISSING if ratio is None else format(ratio, ".2f" if ratio.value < 10 else ",.0f")


def _proxy(results: Results, run: plan.Run) -> str:
    errors = [layer["error"] for layer in results.read(run).get("layers", [])]
    squares = [error**2 for error in errors if error is not None]
    return f"{100 * statistics.mean(squares):.2f}" if squares else MISSING


def _seconds(results: Results, run: plan.Run) -> str:
    seconds = results.read(run).get("seconds")
    return MISSING if seconds is None else f"{seconds:.0f}"
