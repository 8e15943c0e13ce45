#!/usr/bin/env python3
"""Tests and times quip on this machine's GPU, and writes one report. It needs no network.

Run it with the Python that has the kit's version of torch, and a recent transformers.
"""

import argparse
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import zipfile
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from importlib import util
from pathlib import Path

KIT = Path(__file__).resolve().parent
# The parts of a stage run side by side, and must end by so many seconds from the start. The checks
# share the GPU. What measures time or memory has it alone.
STAGES = (
    (("doctor", "tests", "models", "sanitizer"), 200),
    (("memory",), 225),
    (("layers",), 290),
    (("generate",), 465),
)
MOST_CHARACTERS = 30_000  # Of one command's output in the report.
MEMORY_TEST = "Gpu.*OutsideTorchsAllocator"
SANITIZED_TESTS = "Gpu.AHeadsBands*:Gpu.Siblings*:Gpu.Views*:Gpu.Packing*:Gpu.Ldlq*"
PEERS = ("read", "float16", "int4", "quip", "overlapped")

_PROBE = """
import sys, torch, transformers, quip_torch
print("Python", sys.version.split()[0], "torch", torch.__version__)
print("transformers", transformers.__version__)
print("GPUs:", torch.cuda.device_count())
"""


@dataclass(frozen=True)
class Outcome:
    verdict: str  # It starts with "passed", "skipped" or "FAILED".
    output: str = ""
    seconds: float = 0


class Machine:
    """Runs commands with the kit's libraries and packages, in a scratch folder."""

    def __init__(self, scratch: Path) -> None:
        self.scratch, self.deadline = scratch, time.monotonic() + STAGES[0][1]
        for wheel in KIT.glob("wheels/*.whl"):
            with zipfile.ZipFile(wheel) as archive:
                archive.extractall(scratch / "packages")
        torch = util.find_spec("torch")
        libraries = [Path(torch.origin).parent / "lib"] if torch and torch.origin else []
        self.environment = os.environ | {
            # The machine's own path may hold the driver.
            "LD_LIBRARY_PATH": _before("LD_LIBRARY_PATH", KIT / "build", *libraries),
            "PYTHONPATH": _before("PYTHONPATH", KIT, KIT / "python", scratch / "packages"),
            "QUIP_BUILD": str(KIT / "build"),
            "QUIP_LIBRARY": str(KIT / "build/libquip.so"),
            "HF_HUB_OFFLINE": "1",
            "USE_HUB_KERNELS": "0",  # transformers would download them.
            "OMP_NUM_THREADS": str(min(4, os.cpu_count() or 1)),
            "OMP_WAIT_POLICY": "passive",
            "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
            "PYTHONUNBUFFERED": "1",
            "TORCHINDUCTOR_COMPILE_THREADS": "4",
        }
        self.probe = self.run(sys.executable, "-c", _PROBE)
        self.has_gpu = "GPUs: 0" not in self.probe.output

    def run(self, *command: str | Path, **variables: str) -> Outcome:
        if time.monotonic() >= self.deadline:
            return Outcome("FAILED: no time was left for it")
        # A file, unlike a pipe, keeps the output of a command that is stopped.
        with tempfile.TemporaryFile("w+", errors="replace", dir=self.scratch) as log:
            try:
                process = subprocess.Popen(
                    command,
                    cwd=self.scratch,
                    env=self.environment | variables,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,
                )
            except OSError as error:
                return Outcome(f"FAILED: {error}")
            try:
                status = process.wait(self.deadline - time.monotonic())
                verdict = f"FAILED: exit status {status}" if status else "passed"
            except subprocess.TimeoutExpired:
                verdict = "FAILED: out of time; run this part alone to give it more"
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                process.wait()
            log.seek(0)
            return Outcome(verdict, _shortened(log.read()))


def _before(variable: str, *folders: Path) -> str:
    return os.pathsep.join(filter(None, [*map(str, folders), os.environ.get(variable)]))


def _shortened(text: str) -> str:
    half = MOST_CHARACTERS // 2
    return text if len(text) <= MOST_CHARACTERS else f"{text[:half]}\n[...]\n{text[-half:]}"


NO_GPU = Outcome("skipped: torch sees no GPU")


def _partly(outcome: Outcome, machine: Machine, what: str) -> Outcome:
    if machine.has_gpu or outcome.verdict != "passed":
        return outcome
    return Outcome(f"passed {what}; the rest is skipped, as torch sees no GPU", outcome.output)


def doctor(machine: Machine) -> Outcome:
    """compares every kernel with the CPU's"""
    return _partly(machine.run(KIT / "build/quip", "doctor"), machine, "for the CPU's kernels")


def tests(machine: Machine) -> Outcome:
    """the operators against float64, on streams and in graphs"""
    wanted = f"-{MEMORY_TEST}" if machine.has_gpu else "-Gpu.*"
    outcome = machine.run(KIT / "build/quip_cuda_tests", f"--gtest_filter={wanted}")
    return _partly(outcome, machine, "for the operators' registration")


def models(machine: Machine) -> Outcome:
    """whole models from Python, and generate through a CUDA graph"""
    options = ["-v", "-rs", "--tb=short", "-p", "no:cacheprovider", f"--rootdir={KIT}"]
    outcome = machine.run(sys.executable, "-m", "pytest", *options, KIT / "tests/gpu")
    return _partly(outcome, machine, "on the CPU and the shim")


def sanitizer(machine: Machine) -> Outcome:
    """some of those tests, and doctor, under compute-sanitizer"""
    if not machine.has_gpu:
        return NO_GPU
    program = shutil.which("compute-sanitizer", path=_before("PATH", Path("/usr/local/cuda/bin")))
    if program is None:
        return Outcome("skipped: compute-sanitizer is not on the PATH")
    chosen = [str(KIT / "build/quip_cuda_tests"), f"--gtest_filter={SANITIZED_TESTS}"]
    jobs = [("memcheck", [str(KIT / "build/quip"), "doctor"])]
    jobs += [(tool, chosen) for tool in ("memcheck", "racecheck", "synccheck")]

    def run(job: tuple[str, list[str]]) -> Outcome:
        options = ["--tool", job[0], "--error-exitcode", "1", "--kernel-name", "kns=quip"]
        options += ["--report-api-errors", "no"]  # torch and cuBLAS handle some of their own.
        # Inside the blocks of torch's allocator, an overrun would go unseen.
        return machine.run(program, *options, *job[1], PYTORCH_NO_CUDA_MEMORY_CACHING="1")

    with ThreadPoolExecutor(len(jobs)) as pool:
        outcomes = list(pool.map(run, jobs))
    pairs = zip(jobs, outcomes, strict=True)
    output = "".join(f"{tool}: {own.verdict}\n{own.output}\n" for (tool, _), own in pairs)
    return Outcome(min(own.verdict for own in outcomes), output)  # "FAILED" sorts first.


def memory(machine: Machine) -> Outcome:
    """what quantizing takes of the device, outside torch's allocator"""
    if not machine.has_gpu:
        return NO_GPU
    return machine.run(KIT / "build/quip_cuda_tests", f"--gtest_filter={MEMORY_TEST}")


def layers(machine: Machine) -> Outcome:
    """times layers beside float16, torch's int4 and a bare read"""
    if not machine.has_gpu:
        return NO_GPU
    results = machine.scratch / "layers.json"
    outcome = machine.run(KIT / "build/quip_cuda_bench", f"--benchmark_out={results}")
    if outcome.verdict != "passed":
        return outcome
    cases = json.loads(results.read_text())["benchmarks"]
    errors = [
        f"{case['name']}: {case['error_message']}" for case in cases if "error_message" in case
    ]
    times = {case["name"]: case["real_time"] for case in cases if "error_message" not in case}
    verdict = f"FAILED: {len(errors)} of {len(cases)} cases" if errors else "passed"
    return Outcome(verdict, _shortened("\n".join([table_of(times), *errors])))


def table_of(times: dict[str, float]) -> str:
    """From names such as 4096x4096/1/int4/real_time."""
    rows: dict[tuple[str, int], dict[str, float]] = defaultdict(dict)
    for name, microseconds in times.items():
        shape, tokens, contender = name.split("/")[:3]
        rows[shape, int(tokens)][contender] = microseconds
    lines = [
        "µs a call, in a CUDA graph and out of L2. quip is at 2 bits on the trellis, and waits for",
        "the launch before, like its peers. Overlapped, it starts early, as after one of its own.",
        "The variants at the end of a row are overlapped too.",
        f"{'inputs x outputs':17}{'tokens':>7}" + "".join(f"{name:>11}" for name in PEERS),
    ]
    shapes = [shape for shape, _ in rows]
    for shape, count in sorted(rows, key=lambda key: (key[1], shapes.index(key[0]))):
        row = rows[shape, count]
        cells = "".join(f"{row[name]:11.2f}" if name in row else " " * 11 for name in PEERS)
        others = ", ".join(f"{name} {own:.2f}" for name, own in row.items() if name not in PEERS)
        lines.append(f"{shape:17}{count:7}{cells}   {others}".rstrip())
    return "\n".join(lines)


def generate(machine: Machine) -> Outcome:
    """times generate at Llama-2 7B's shapes, beside int4 and bfloat16"""
    if not machine.has_gpu:
        return NO_GPU
    return machine.run(sys.executable, KIT / "bench/cuda/generate.py")


PARTS: dict[str, Callable[[Machine], Outcome]] = {
    part.__name__: part for part in (doctor, tests, models, sanitizer, memory, layers, generate)
}


def attempt(name: str, machine: Machine) -> Outcome:
    start = time.monotonic()
    try:
        outcome = PARTS[name](machine)
    except Exception as error:  # The other parts must still run.
        outcome = Outcome(f"FAILED: {error!r}")
    print(f"{name:10} {outcome.verdict}", flush=True)
    return Outcome(outcome.verdict, outcome.output, time.monotonic() - start)


def report_of(facts: str, outcomes: dict[str, Outcome]) -> str:
    summary = [f"{name:10} {own.seconds:4.0f} s  {own.verdict}" for name, own in outcomes.items()]
    details = [f"\n==== {name} ====\n{own.output}" for name, own in outcomes.items() if own.output]
    text = "\n".join([facts, *summary, *details, ""])
    return text.replace(str(KIT), "KIT").replace(f"{Path.home()}/", "~/")


def main(words: list[str] | None = None) -> int:
    start = time.monotonic()
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="parts:\n" + "\n".join(f"  {name:10} {own.__doc__}" for name, own in PARTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default, all of them")
    parser.add_argument("--report", type=Path, default=Path("quip-gpu-report.txt"))
    arguments = parser.parse_args(words)
    if unknown := [name for name in arguments.parts if name not in PARTS]:
        parser.error(f"a part must be one of {', '.join(PARTS)}, got {unknown[0]!r}")
    try:
        arguments.report.touch()
    except OSError as error:
        parser.error(f"--report must be a file that can be written, got {error}")

    wanted = arguments.parts or PARTS
    stages = [([name for name in names if name in wanted], end) for names, end in STAGES]
    stages = [(names, end) for names, end in stages if names]
    stages[-1] = stages[-1][0], STAGES[-1][1]
    with tempfile.TemporaryDirectory(prefix="quip-kit-") as scratch:
        machine = Machine(Path(scratch))
        query = "--query-gpu=name,driver_version,memory.total,clocks.max.sm,power.limit"
        facts = (KIT / "built.txt").read_text() + machine.probe.output
        facts += machine.run("nvidia-smi", query, "--format=csv").output
        print(facts)
        outcomes = {}
        if machine.probe.verdict != "passed":  # Under another torch, the programs would crash.
            outcomes["import"] = Outcome(f"{machine.probe.verdict}, while this Python loaded quip")
            stages = [([], 0)]
        for names, end in stages:
            machine.deadline = start + end
            with ThreadPoolExecutor() as pool:
                outcomes |= zip(
                    names, pool.map(lambda name: attempt(name, machine), names), strict=True
                )
            arguments.report.write_text(report_of(facts, outcomes), encoding="utf-8")
    print(f"\nThe report is in {arguments.report}")
    return int(any(outcome.verdict.startswith("FAILED") for outcome in outcomes.values()))


if __name__ == "__main__":
    sys.exit(main())
