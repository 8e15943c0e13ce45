"""Times whole models beside their peers, and prints each target as met or missed."""

import argparse
import importlib.util
import os
import shlex
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import quip_torch
import torch
import transformers
from torch import Tensor, nn

from experiments.markdown import markdown_table
from experiments.rounds import medians, seconds_of

from . import encoder, llama_bench, server, training
from .subjects import SMALLEST_NAME, SUBJECTS, bytes_read, random_layer

THREADS = 2
SMALLEST = next(iter(SUBJECTS))
ENCODER = "MiniLM"

# Runs a prompt and then so many more tokens, in so many texts, and gives the seconds of each part.
Contender = Callable[[list[int], int, int], tuple[float, float]]


class Case(NamedTuple):
    title: str
    prompt: int
    tokens: int  # With none, the prompt is timed.
    target: float  # Times llama.cpp's speed.
    texts: int = 1
    other_target: float | None = None  # Times that of --llama-bench, if it can run the case.


GENERATION = Case("generation", prompt=8, tokens=64, target=2, other_target=2)
BATCH = Case("eight texts", prompt=8, tokens=64, target=2, texts=8)
LATE = Case("after 1,024 tokens", prompt=1024, tokens=64, target=1.5)
PROMPT = Case("a prompt of 512", prompt=512, tokens=0, target=2, other_target=2)
CASES = {
    SMALLEST: (GENERATION, LATE, BATCH, PROMPT),
    "SmolLM2-1.7B": (
        GENERATION._replace(target=2.3, other_target=2.3),
        BATCH._replace(target=3),
        Case("a prompt of 256", prompt=256, tokens=0, target=2.2, other_target=2.2),
    ),
    "Granite-1B": (
        GENERATION._replace(other_target=1.5),
        BATCH,
        Case("a prompt of 256", prompt=256, tokens=0, target=2, other_target=1.2),
    ),
}


class Clock:
    """A streamer. `generate` puts the prompt, and then each token."""

    def __init__(self) -> None:
        self.times: list[float] = []

    def put(self, tokens: Tensor) -> None:
        self.times.append(time.perf_counter())

    def end(self) -> None:
        pass


def generating(model: Any, **options: Any) -> Contender:
    def run(prompt: list[int], count: int, texts: int) -> tuple[float, float]:
        clock, start = Clock(), time.perf_counter()
        model.generate(
            torch.tensor([prompt] * texts), max_new_tokens=1 + count, streamer=clock, **options
        )
        return clock.times[1] - start, clock.times[1 + count] - clock.times[1]

    model.generation_config = transformers.GenerationConfig()  # type: ignore[no-untyped-call]
    model.config.eos_token_id = None
    return run


def speeds(contenders: list[Contender], case: Case, rounds: int) -> list[float]:
    """Each one's median tokens a second."""
    prompt = list(range(100, 100 + case.prompt))

    def speed(contender: Contender) -> float:
        prompt_seconds, seconds = contender(prompt, case.tokens, case.texts)
        return case.texts * (case.tokens / seconds if case.tokens else case.prompt / prompt_seconds)

    return medians(speed, contenders, rounds)


def verdict(is_met: bool) -> str:
    return "met" if is_met else "**missed**"


def limit(title: str, value: float, most: float) -> list[str]:
    return [title, f"≤ {most}", f"{value:.3g}", verdict(value <= most)]


def compile_times(model: Any) -> Iterator[list[str]]:
    """With nothing in quip's cache, or in AOTInductor's."""
    with tempfile.TemporaryDirectory() as empty:
        folders = dict.fromkeys(("QUIP_CACHE", "TORCHINDUCTOR_CACHE_DIR"), empty)
        with mock.patch.dict(os.environ, folders):
            for title, most in (("the first compile", 120), ("loading it from the cache", 3)):
                seconds = seconds_of(lambda: quip_torch.compile_generation(model))
                yield limit(f"{SMALLEST}: {title}, seconds", seconds, most)


@torch.no_grad()
def empty_call() -> list[str]:
    tokens = torch.empty(0, 576)
    layers = random_layer(576, 576, bits=2), nn.Linear(576, 576)
    ours, dense = medians(lambda layer: seconds_of(lambda: layer(tokens), 2000), layers, 25)
    return limit("an empty call from Python: time over `nn.Linear`'s", ours / dense, 1.2)


def sampling_costs(model: Any, rounds: int) -> Iterator[list[str]]:
    cases: dict[str, dict[str, Any]] = {
        "`top_p=0.9`": {"do_sample": True, "top_p": 0.9},
        "`top_p=0.9, top_k=0`": {"do_sample": True, "top_p": 0.9, "top_k": 0},
    }
    contenders = [generating(model, **options) for options in ({}, *cases.values())]
    greedy, *others = speeds(contenders, GENERATION, rounds)
    for title, speed in zip(cases, others, strict=True):
        yield limit(f"{SMALLEST}: a token's time with {title}, over greedy", greedy / speed, 1.11)


def at_least(title: str, value: float, least: float) -> list[str]:
    return [title, f"≥ {least}", f"{value:.3g}", verdict(value >= least)]


def other_uses(model: Any, folder: Path, rounds: int) -> Iterator[list[str]]:
    for title, share in server.shares(model, folder, rounds):
        yield at_least(f"{SMALLEST}: speed through `serve` over `generate`'s, {title}", share, 0.85)
    for title, ratio in training.speed_ups(folder, SMALLEST_NAME, rounds):
        yield at_least(f"{SMALLEST}: LoRA's speed over the dense model's, {title}", ratio, 1.5)


def encoder_rows(rounds: int) -> Iterator[list[str]]:
    for title, (ours, *peers) in encoder.speeds(THREADS, rounds):
        cells = ["", "", "≥ 1.25", "not measured"]
        for theirs in peers:
            about, ratio = f"{theirs:,.0f} (ONNX Runtime, int8)", ours / theirs
            cells = [about, f"{ratio:.2f}", "≥ 1.25", verdict(ratio >= 1.25)]
        yield [ENCODER, title, f"{ours:,.0f}", *cells]


def model_rows(name: str, model: Any, arguments: argparse.Namespace) -> Iterator[list[str]]:
    peers = []
    if importlib.util.find_spec("llama_cpp"):
        from .peer import KINDS, Peer

        for kind in KINDS:
            peers.append(
                Peer(model.config, kind, arguments.folder / f"{name}-{kind}.gguf", THREADS)
            )
    own = generating(quip_torch.compile_generation(model))
    for case in CASES.get(name, (GENERATION, BATCH, PROMPT)):
        engines = {"llama.cpp": (case.target, [peer.run for peer in peers])}
        if arguments.llama_bench and case.other_target:
            run = partial(llama_bench.run, arguments.llama_bench)
            engines["llama-bench"] = (
                case.other_target,
                [partial(run, peer.path, THREADS) for peer in peers],
            )
        contenders = [own, *(each for _, runs in engines.values() for each in runs)]
        ours, *others = speeds(contenders, case, arguments.rounds)
        row = [name, case.title, f"{ours:,.0f} ({bytes_read(model) / 1e6:.0f} MB)"]
        for engine, (target, _) in engines.items():
            if not peers:
                yield [*row, "", "", f"≥ {target}", "not measured"]
                continue
            theirs, others = others[: len(peers)], others[len(peers) :]
            best = max(theirs)
            peer = peers[theirs.index(best)]
            about = f"{best:,.0f} ({engine}, {peer.kind}, {peer.bytes_read / 1e6:.0f} MB)"
            yield [*row, about, f"{ours / best:.2f}", f"≥ {target}", verdict(ours / best >= target)]


def benchmark(arguments: argparse.Namespace) -> None:
    torch.set_num_threads(THREADS)
    transformers.logging.set_verbosity_error()  # type: ignore[no-untyped-call]
    arguments.folder.mkdir(parents=True, exist_ok=True)
    rows: list[list[str]] = []
    limits = [empty_call()]
    for name in arguments.only:
        print(f"Measuring {name}", file=sys.stderr, flush=True)
        if name == ENCODER:
            rows += encoder_rows(arguments.rounds)
            continue
        model = SUBJECTS[name](arguments.folder / name, arguments.dtype)
        if name == SMALLEST and not arguments.warm:
            limits += compile_times(model)
        rows += model_rows(name, model, arguments)
        if name == SMALLEST:
            limits += sampling_costs(model, arguments.rounds)
            limits += other_uses(model, arguments.folder / name, arguments.rounds)
    header = ["model", "tokens a second", "quip", "peer", "ratio", "target", "verdict"]
    print(f"torch {torch.__version__}, kernel {torch.ops.quip.kernel()}, {arguments.dtype}\n")
    print(markdown_table(header, rows), end="\n\n")
    print(markdown_table(["figure", "target", "measured", "verdict"], limits))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.models", description=__doc__)
    add = parser.add_argument
    add("--folder", type=Path, default="build/models", help="keeps the models (%(default)s)")
    names = [*SUBJECTS, ENCODER]
    add("--only", nargs="+", choices=names, default=names, metavar="MODEL", help="%(choices)s")
    add("--dtype", choices=("auto", "float32", "bfloat16"), default="auto", help="(as saved)")
    add("--rounds", type=int, choices=range(1, 100), default=7, metavar="N", help="(%(default)s)")
    add("--llama-bench", type=shlex.split, metavar="COMMAND", help="another peer, with its flags")
    add("--warm", action="store_true", help="do not time a first compile")
    try:
        benchmark(parser.parse_args())
    except (OSError, ValueError) as error:
        sys.exit(f"bench: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
