"""The tables and the plot, from Google Benchmark's JSON."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from experiments.markdown import markdown_table

from .targets import GGML, SHAPES, SMALL, SQUARE, TORCH, Case, Timings, targets

HEADING = "## Layers"  # The docs show the report from here on.
WIDTHS = {"trellis": (2, 3, 4), "grid": (2, 3, 4, 6, 8)}
OURS = {f"{book}{bits}": f"{book} {bits} bits" for book in WIDTHS for bits in WIDTHS[book]}
LABELS = (
    {"read": "bare read", "dots": "bare dots"}
    | {name: f"quip {label}" for name, label in OURS.items()}
    | {name: f"torch {name}".replace("dynamic", "dynamic int8") for name in TORCH}
    | {name: f"ggml {name}" for name in GGML}
)
COLOURS = {"bare": "#bbbbbb", "quip": "#0072b2", "torch": "#e69f00", "ggml": "#009e73"}
# The contenders that the table shows for each shape, and the plot for the square one, by batch.
COLUMNS = {1: ["read", *OURS, "float32", "tq2_0", "q4_0"], 512: ["trellis2", "grid2", "float32"]}
BARS = {1: ["read", *OURS, *TORCH, *GGML], 512: ["dots", *OURS, *TORCH, *GGML]}


def needed_cases() -> list[Case]:
    """Everything that the targets, the table and the plot read."""
    cases = [Case(s, name, batch) for s in SHAPES for batch in COLUMNS for name in COLUMNS[batch]]
    cases += [Case(SQUARE, name, batch) for batch in BARS for name in ["dots", *BARS[batch]]]
    cases += [Case(shape, "dots") for shape in SMALL]
    cases += [case for target in targets("", {}) for pair in target.pairs() for case in pair]
    return list(dict.fromkeys(cases))


@dataclass(frozen=True)
class Report:
    machine: str
    kernel: str
    timings: Timings

    @classmethod
    def read(cls, files: Iterable[Path]) -> "Report":
        outputs = [json.loads(file.read_text(encoding="utf-8")) for file in files]
        contexts = {tuple(o["context"][key] for key in ("cpu", "torch", "kernel")) for o in outputs}
        if len(contexts) != 1:
            raise ValueError(
                f"results must share one CPU, torch and kernel, got {sorted(contexts)}"
            )
        ((cpu, torch, kernel),) = contexts
        runs = [run for output in outputs for run in output["benchmarks"]]
        medians = {r["run_name"]: r["real_time"] for r in runs if r["name"].endswith("_median")}
        return cls(f"{cpu}, torch {torch}, kernel {kernel}", kernel, medians)

    def cell(self, case: Case) -> str:
        """Microseconds to three digits."""
        if case.name not in self.timings:
            return ""
        value = float(f"{self.timings[case.name]:.3g}")
        return f"{value:,.{0 if value >= 100 else 1}f}"

    def markdown(self) -> str:
        verdicts = [target.row(self.timings) for target in targets(self.kernel, self.timings)]
        columns = {
            name if batch == 1 else f"{name}, batch {batch}": cells
            for batch in COLUMNS
            for name in COLUMNS[batch]
            if any(cells := [self.cell(Case(shape, name, batch)) for shape in SHAPES])
        }
        sections = [
            "## Targets",
            f"{self.machine}. Two threads and 2 bits, unless stated.",
            markdown_table(["ratio", "target", "measured, best to worst", "verdict"], verdicts),
            HEADING,
            "Microseconds per call at batch 1, unless stated. Shapes are inputs x outputs.",
            markdown_table(["shape", *columns], zip(SHAPES, *columns.values(), strict=True)),
        ]
        return "\n\n".join(sections) + "\n"

    def plot(self, path: Path) -> None:
        figure = Figure(figsize=(10, 5), layout="constrained")
        title = f"A 4096 x 4096 layer, weights out of cache, 2 threads\n{self.machine}"
        figure.suptitle(title, fontsize=11)
        for axes, (batch, names) in zip(figure.subplots(1, 2), BARS.items(), strict=True):
            times = {
                LABELS[name]: self.timings[case] / batch
                for name in names
                if (case := Case(SQUARE, name, batch).name) in self.timings
            }
            labels = sorted(times, key=times.__getitem__, reverse=True)
            colours = [COLOURS[label.split()[0]] for label in labels]
            bars = axes.barh(labels, [times[label] for label in labels], color=colours)
            axes.bar_label(bars, fmt="{:,.0f}", padding=3)
            axes.set_title(f"batch {batch}", loc="left", fontweight="bold")
            axes.set_xlabel("µs per token (shorter is faster)")
            axes.margins(x=0.15, y=0.02)
            axes.spines[["top", "right"]].set_visible(False)
        figure.savefig(path, dpi=130)
