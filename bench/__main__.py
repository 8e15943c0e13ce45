"""Runs the benchmarks that the report needs, and writes the report."""

import argparse
import math
import os
import platform
import re
import subprocess
import sys
from fnmatch import fnmatch
from pathlib import Path

from .report import HEADING, Report, needed_cases
from .targets import Case

DOCS = Path(__file__).resolve().parents[1] / "docs"


def repetitions(case: Case) -> int:
    """Fewer where one call takes long."""
    if case.batch > 1:
        weights = math.prod(int(size) for size in case.group.split("x"))
        return min(max(300_000_000 // weights, 5), 15)
    return {"llama": 9, "gpt2": 5, "rounding": 3}.get(case.group, 25)


def measure(build: Path, cases: list[Case], output: Path) -> None:
    """Interleaves the cases, which share a group, in one process."""
    cpus = re.findall(r"^model name\s*: ([^,=\n]+)", Path("/proc/cpuinfo").read_text(), re.M)
    unfinished = output.with_suffix(".part")
    flags = {
        "filter": f"^({'|'.join(case.name for case in cases)})$",
        "repetitions": repetitions(cases[0]),
        "min_time": 0.01,
        "enable_random_interleaving": "true",
        "context": f"cpu={cpus[0] if cpus else platform.machine()}",
        "out": unfinished,
    }
    words = [str(build / "quip_bench"), *(f"--benchmark_{k}={v}" for k, v in flags.items())]
    environment = {"QUIP_BENCH_GPT2": str(build / "demo" / "gpt2")} | os.environ
    done = subprocess.run(words, env=environment, text=True, capture_output=True, check=False)
    if done.returncode != 0:
        raise ChildProcessError(f"quip_bench ended with status {done.returncode}\n{done.stderr}")
    unfinished.replace(output)


def benchmark(arguments: argparse.Namespace) -> None:
    cases = needed_cases()
    groups = list(dict.fromkeys(case.group for case in cases))
    for pattern in arguments.groups:
        if not any(fnmatch(group, pattern) for group in groups):
            raise ValueError(f"a group must be one of {', '.join(groups)}, got {pattern!r}")
    folder = arguments.output or arguments.build / "speed"
    folder.mkdir(parents=True, exist_ok=True)

    # Larger batches get a process of their own, so that batch 1 can have more repetitions.
    processes: dict[str, list[Case]] = {}
    for case in cases:
        if not arguments.report and any(fnmatch(case.group, p) for p in arguments.groups or ["*"]):
            processes.setdefault(case.group + "-batches" * (case.batch > 1), []).append(case)
    for name, its_cases in processes.items():
        print(f"Measuring {name}", flush=True)
        measure(arguments.build.absolute(), its_cases, folder / f"{name}.json")

    report = Report.read(folder.glob("*.json"))
    text = report.markdown()
    (folder / "speed.md").write_text(text, encoding="utf-8")
    report.plot(folder / "speed.png")
    if arguments.docs:
        page = DOCS / "speed.md"
        introduction = page.read_text(encoding="utf-8").partition(f"\n{HEADING}\n")[0]
        page.write_text(f"{introduction}\n{text[text.index(HEADING) :]}", encoding="utf-8")
        report.plot(DOCS / "images" / "speed.png")
    print(f"\n{text}\nWrote speed.md and speed.png in {folder}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    add = parser.add_argument
    add("groups", nargs="*", help="groups to measure, such as 4096x4096 or '768x*'; default: all")
    add("--build", type=Path, default="build", help="the folder that holds quip_bench")
    add("--output", type=Path, help="the folder of the results; default: BUILD/speed")
    add("--report", action="store_true", help="measure nothing")
    add(
        "--docs", action="store_true", help="also rewrite the table of layers and the plot in docs/"
    )
    try:
        benchmark(parser.parse_args())
    except (OSError, ValueError) as error:
        sys.exit(f"bench: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
