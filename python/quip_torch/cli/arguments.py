"""The command line. Nothing here imports torch."""

import argparse
import json
import math
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NoReturn

from quip_torch.cli.terminal import printable

BITS = (2, 3, 4, 6, 8)
TASK_TITLES = {"lambada": "LAMBADA", "piqa": "PIQA", "arc_easy": "ARC-Easy"}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {printable(message)} (see --help)\n")


def whole_number(least: int, most: int = 10**6) -> Callable[[str], int]:
    def convert(word: str) -> int:
        if not (word.isdecimal() and least <= int(word) <= most):
            raise argparse.ArgumentTypeError(
                f"must be a whole number from {least} to {most}, got {word!r}"
            )
        return int(word)

    return convert


def path(word: str) -> Path:
    if not word:
        raise argparse.ArgumentTypeError("must be a path, got ''")
    return Path(word).expanduser()


def add_length(parser: argparse.ArgumentParser, most: str = "2048") -> None:
    parser.add_argument(
        "--length",
        type=whole_number(2),
        metavar="N",
        help=f"tokens per sequence (the model's context, up to {most})",
    )


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seed", type=whole_number(0, 2**63 - 1), default=0, metavar="N", help="(%(default)s)"
    )


def add_evaluation(parser: argparse.ArgumentParser) -> None:
    """The data to score a model on, and how much of it."""
    add = parser.add_argument
    count: dict[str, Any] = {"type": whole_number(0), "default": 0, "metavar": "N"}
    add("--text", type=path, metavar="FILE", help="a text or a data set, for perplexity")
    add("--windows", **count, help="evenly spaced windows of the text (all)")
    add_length(parser)
    for task, title in TASK_TITLES.items():
        add(f"--{task.replace('_', '-')}", type=path, metavar="FILE", help=f"{title}'s JSON Lines")
    add("--questions", **count, help="evenly spaced questions of each task (all)")


def parse(words: Sequence[str] | None) -> argparse.Namespace:
    parser = Parser(
        prog="quip-torch",
        description="Quantizes, scores and runs a causal language model of transformers.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {_version()}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, module, add_arguments, summary in (
        ("quantize", "quantize", _add_quantize, "write a quantized copy of a model"),
        ("eval", "evaluate", _add_eval, "measure perplexity, divergence and zero-shot accuracy"),
        ("generate", "generate", _add_generate, "continue a prompt"),
        ("chat", "chat", _add_chat, "answer a prompt, or hold a conversation"),
        ("serve", "serve", _add_serve, "answer requests in the form of OpenAI's API"),
    ):
        command = commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
        )
        command.set_defaults(module=module)
        command.add_argument("model", metavar="MODEL", help="a folder, or a name on the Hub")
        add_arguments(command)
        command.add_argument(
            "--dtype",
            choices=("auto", "float32", "bfloat16", "float16"),
            default="auto",
            help="of activations and dense weights (auto: as saved)",
        )
        command.add_argument("--device", default="cpu", help="(%(default)s)")
    return parser.parse_args(words)


def _version() -> str:
    try:
        return metadata.version("quip-torch")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def _add_quantize(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=path, required=True, metavar="FOLDER", help="new, or empty")
    add("--overwrite", action="store_true", help="replace a folder that this command wrote")
    add("--dry-run", action="store_true", help="print the plan, and stop")
    add(
        "-b",
        "--bits",
        type=float,
        default=2,
        help="2, 3, 4, 6 or 8, or a budget between them (%(default)s)",
    )
    add("--head-bits", type=int, choices=(0, *BITS), default=0, help="of the head (0: choose)")
    add("--recipe", default="default", metavar="NAME", help="a set of options (%(default)s)")
    add("--codebook", choices=("auto", "trellis", "grid"), help="(auto)")
    add("--layers", choices=("linear", "all"), help="to quantize (all but small tables)")
    repeated: dict[str, Any] = {"action": "append", "default": []}
    add("--skip", **repeated, metavar="PATTERN", help="layers to leave dense; repeatable")
    add("--layer-bits", **repeated, type=_assignment, metavar="PATTERN=BITS", help="repeatable")
    add("--set", **repeated, type=_assignment, metavar="OPTION=VALUE", help="any other option")
    add("-c", "--calibration", type=path, metavar="FILE", help="text or data set (own samples)")
    add("--work-folder", type=path, metavar="FOLDER", help="keep the work there, whatever happens")
    _add_field(parser)
    add("--sequences", type=whole_number(1), metavar="N", help="to calibrate on (24; best: 48)")
    add_length(parser, "1024 if its positions are rotary, else 2048")
    add_seed(parser)


def _add_eval(parser: argparse.ArgumentParser) -> None:
    add_evaluation(parser)
    _add_field(parser)
    parser.add_argument("--dense", metavar="MODEL", help="the original, to compare with")
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")


def _add_generate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("prompt", metavar="PROMPT")
    _add_sampling(parser, tokens=64, temperature=0.8)


def _add_chat(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    # With nargs="?", argparse would miss a prompt that comes after an option.
    add("prompt", metavar="[PROMPT]", help="without it, each line of input").required = False
    add("--system", metavar="TEXT", help="a system prompt (the template's own)")
    _add_sampling(parser, tokens=512, temperature=0.2)


def _add_serve(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--host", default="127.0.0.1", help="the address to listen at (%(default)s)")
    add("--port", type=whole_number(0, 65535), default=8000, metavar="N", help="0 for any (8000)")
    add("--no-compile", dest="compile", action="store_false", help="run in eager mode")


def _add_sampling(parser: argparse.ArgumentParser, tokens: int, temperature: float) -> None:
    add = parser.add_argument
    add(
        "--tokens",
        type=whole_number(1),
        default=tokens,
        metavar="N",
        help=f"the most to write ({tokens})",
    )
    add(
        "--temperature",
        type=_temperature,
        default=temperature,
        metavar="T",
        help=f"0 is greedy ({temperature})",
    )
    add("--top-k", type=whole_number(0), default=40, metavar="K", help="0 for no limit (40)")
    add(
        "--compile",
        action=argparse.BooleanOptionalAction,
        help="run a compiled step, which is several times as fast (only if one is cached)",
    )
    add_seed(parser)


def _add_field(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--field", default="text", metavar="NAME", help="or column, that holds the text (text)"
    )


def _assignment(word: str) -> tuple[str, Any]:
    """NAME=VALUE, where the value is JSON or else a string."""
    name, _, value = word.rpartition("=")
    if not name or not value:
        raise argparse.ArgumentTypeError(f"must be NAME=VALUE, got {word!r}")
    try:
        return name, json.loads(value.lower() if value in ("True", "False") else value)
    except json.JSONDecodeError:
        return name, value


def _temperature(word: str) -> float:
    try:
        value = float(word)
    except ValueError:
        value = math.nan
    if not (value == 0 or 0.01 <= value <= 100):
        raise argparse.ArgumentTypeError(f"must be 0, or from 0.01 to 100, got {word!r}")
    return value
