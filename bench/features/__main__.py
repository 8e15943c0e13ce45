"""Times every feature beside its dense counterpart, through each interface that users call."""

import argparse
import sys
import warnings
from pathlib import Path

import torch
import transformers

from experiments.markdown import markdown_table

from ..models.subjects import SMALLEST_NAME, SUBJECTS
from . import jobs, layers

THREADS = 2
JOBS = "jobs"


def benchmark(arguments: argparse.Namespace) -> None:
    torch.set_num_threads(THREADS)
    transformers.logging.set_verbosity_error()  # type: ignore[no-untyped-call]
    warnings.filterwarnings("ignore", "`torch.jit", FutureWarning)
    rows = []
    for name in (name for name in layers.KINDS if name in arguments.only):
        print(f"Measuring {name}", file=sys.stderr, flush=True)
        cells = layers.speed_ups(name, arguments.build, arguments.rounds)
        rows.append([name, *("; ".join(f"{ratio:.2g}" for ratio in cell) for cell in cells)])
    if rows:
        print(markdown_table(["speed over dense: small; large", *layers.INTERFACES], rows))
    if JOBS in arguments.only:
        name = next(iter(SUBJECTS))
        folder = arguments.build / "models" / name
        SUBJECTS[name](folder, "auto")
        times = jobs.seconds(
            folder, SMALLEST_NAME, arguments.build / "quip", min(arguments.rounds, 3)
        )
        rows = [[title, *(f"{each:.2f}" for each in pair)] for title, pair in times]
        print("", markdown_table([f"{name}, seconds", "quip", "dense"], rows), sep="\n")
        rows = [
            [title, f"{time:.2f}"] for title, time in jobs.conversions(arguments.build / "quip")
        ]
        print("", markdown_table(["an encoder of 19 million weights", "seconds"], rows), sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.features", description=__doc__)
    add = parser.add_argument
    add("--build", type=Path, default="build", help="holds quip_bench, and keeps the model")
    names = [*layers.KINDS, JOBS]
    add("--only", nargs="+", choices=names, default=names, metavar="NAME", help="%(choices)s")
    add("--rounds", type=int, choices=range(1, 100), default=7, metavar="N", help="(%(default)s)")
    try:
        benchmark(parser.parse_args())
    except (OSError, ValueError) as error:
        sys.exit(f"bench: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
