"""Makes the runs that a results folder lacks, then writes its tables and its plot."""

import argparse
import fnmatch
from collections.abc import Sequence

from quip_torch.cli import guarded
from quip_torch.cli.arguments import Parser, path, whole_number
from quip_torch.language.text import read_text

from ..folder import Folder, digest
from . import plan, report
from .measure import measure
from .subjects import Texts, subject

PROGRAM = "python -m experiments.quality"


def main(words: Sequence[str] | None = None) -> int:
    arguments = parse(words)
    return guarded(PROGRAM, lambda: resume(arguments))


def resume(arguments: argparse.Namespace) -> None:
    texts = Texts(arguments.calibration, arguments.text)
    settings = {name: digest(read_text(file)) for name, file in vars(texts).items()}
    if settings["calibration"] == settings["evaluation"]:
        raise ValueError("--calibration and --text must differ, got the same text")
    folder = Folder(arguments.output, settings | {"windows": arguments.windows})
    for run in chosen(arguments.only):
        if folder.read(run.name):
            continue
        if run.ggml_type and not arguments.ggml:
            print(f"Left out {run.name}, which needs --ggml")
            continue
        result = measure(run, subject(run.model, texts, arguments.windows), arguments.ggml)
        folder.write(run.name, result)
        print(f"{run.name}: {result['cpu_seconds']:.0f} s", flush=True)
    report.write(folder)
    print(f"Wrote the tables in {folder.path}")


def chosen(patterns: list[str]) -> list[plan.Run]:
    names = {run.name: run for run in plan.RUNS}
    runs = []
    for pattern in patterns:
        if not (matches := fnmatch.filter(names, pattern)):
            raise ValueError(
                f"--only must match a run, such as '{plan.DENSE.name}', got '{pattern}'"
            )
        runs += [names[name] for name in matches]
    return runs


def parse(words: Sequence[str] | None) -> argparse.Namespace:
    parser = Parser(prog=PROGRAM, description=__doc__)
    add = parser.add_argument
    add("--output", type=path, required=True, metavar="FOLDER", help="new, or one to resume")
    add("--calibration", type=path, required=True, metavar="FILE", help="such as a part of C4")
    add("--text", type=path, required=True, metavar="FILE", help="to judge on")
    add("--windows", type=whole_number(0), default=24, metavar="N", help="GPT-2's; 0 for all (24)")
    add("--ggml", type=path, metavar="FILE", help="llama.cpp's libggml-base.so")
    add("--only", nargs="+", default=["*"], metavar="PATTERN", help="runs, such as 'gpt2-best-*'")
    return parser.parse_args(words)
