"""Quantizes and judges the models that a results folder lacks, and prints a table with timings."""

import argparse
import copy
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import quip_torch
import torch
from quip_torch.cli import guarded
from quip_torch.cli.arguments import Parser, path, whole_number
from torch import Tensor, nn

from ..folder import Folder
from ..markdown import markdown_table
from ..rounds import medians, seconds_of
from .subjects import SUBJECTS, Batch, Source, Subject

PROGRAM = "python -m experiments.models"
HEADER = ("model", "bits", "MB", "times smaller", "as dense", "CPU minutes", "ms", "dense ms")


def results_of(model: nn.Module, subject: Subject, batches: list[Batch]) -> Tensor:
    return torch.cat([subject.result(model(**batch), batch) for batch in batches])


def measure(
    subject: Subject, bits: float, recipe: str, sources: Sequence[Source], file: Path
) -> dict[str, Any]:
    calibration, evaluation = map(subject.batches, sources)
    expected = results_of(subject.dense, subject, evaluation)
    # Vectors are no logits, so tuning needs another loss for them.
    loss = nn.functional.mse_loss if recipe == "best" and expected.is_floating_point() else None
    model, start = copy.deepcopy(subject.dense), time.process_time()
    quip_torch.quantize(model, calibration, bits=bits, layers="all", recipe=recipe, loss=loss)
    seconds = time.process_time() - start
    quip_torch.save(model, file)
    with tempfile.NamedTemporaryFile() as dense_file:
        quip_torch.save(subject.dense, dense_file.name)
        dense_bytes = Path(dense_file.name).stat().st_size

    actual = results_of(model, subject, evaluation)
    if actual.is_floating_point():
        likeness = f"cosine {torch.cosine_similarity(actual, expected).mean():.4f}"
    else:
        likeness = f"{(actual == expected).float().mean():.1%} of {len(actual)}"
    return {"dense_bytes": dense_bytes, "likeness": likeness, "cpu_seconds": seconds}


def milliseconds(models: Sequence[nn.Module], batch: Batch, repeats: int) -> list[str]:
    times = medians(lambda model: seconds_of(lambda: model(**batch)), models, repeats)
    return [f"{1000 * seconds:.1f}" for seconds in times] or ["", ""]


@torch.no_grad()
def run(arguments: argparse.Namespace) -> None:
    sources = (
        Source(arguments.calibration_text, arguments.calibration_photos, seed=0),
        Source(arguments.text, arguments.photos, seed=1),
    )
    for kind in ("text", "photos"):
        if getattr(sources[0], kind).samefile(getattr(sources[1], kind)):
            raise ValueError(f"--calibration-{kind} and --{kind} must differ, got the same")
    folder, rows = Folder(arguments.output, {"sources": str(sources)}), []
    for name in arguments.only:
        torch.manual_seed(0)
        subject = SUBJECTS[name]()
        subject.dense.eval()
        single = subject.encode(subject.examples(sources[1])[:1])
        for bits in arguments.bits:
            file = folder.path / f"{name}-{bits:g}-{arguments.recipe}.safetensors"
            if not (result := folder.read(file.stem)):
                result = measure(subject, bits, arguments.recipe, sources, file)
                folder.write(file.stem, result)
            model, size = quip_torch.load(copy.deepcopy(subject.dense), file), file.stat().st_size
            sizes = f"{size / 1e6:.1f}", f"{result['dense_bytes'] / size:.1f}"
            times = milliseconds((model, subject.dense), single, arguments.repeats)
            minutes = f"{result['cpu_seconds'] / 60:.1f}"
            rows.append([name, f"{bits:g}", *sizes, result["likeness"], minutes, *times])
    print(markdown_table(HEADER, rows))


def main(words: Sequence[str] | None = None) -> int:
    parser = Parser(prog=PROGRAM, description=__doc__)
    add = parser.add_argument
    add("--output", type=path, required=True, metavar="FOLDER", help="new, or one to resume")
    for prefix, purpose in (("--calibration-", "to calibrate on"), ("--", "to judge on")):
        add(f"{prefix}text", type=path, required=True, metavar="FILE", help=purpose)
        add(f"{prefix}photos", type=path, required=True, metavar="FOLDER", help=purpose)
    add(
        "--only", nargs="+", choices=SUBJECTS, default=SUBJECTS, metavar="MODEL", help="%(choices)s"
    )
    add("--bits", nargs="+", type=float, default=[2, 4], metavar="N", help="or fractions (2 4)")
    add("--recipe", choices=("default", "best"), default="default", help="(%(default)s)")
    add("--repeats", type=whole_number(0), default=15, metavar="N", help="of each timing (15)")
    arguments = parser.parse_args(words)
    return guarded(PROGRAM, lambda: run(arguments))
