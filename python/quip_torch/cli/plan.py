"""What `quip-torch quantize` is about to do: the size, memory and time, and what it gives up."""

import gc
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from types import MethodType
from typing import NamedTuple

import torch
from torch import Tensor, nn

from quip_torch.base.options import Options
from quip_torch.base.precision import most_value_bytes
from quip_torch.base.report import LayerReport, Report
from quip_torch.calibration import overwrites
from quip_torch.calibration.probes import shadow
from quip_torch.calibration.quantization import preview
from quip_torch.cli.calibration import Shares, tuning_steps
from quip_torch.cli.terminal import listed, one_line
from quip_torch.generation import sources, tracing
from quip_torch.generation.checks import plain_modes
from quip_torch.language.language_model import LanguageModel, as_batches, experts_per_token
from quip_torch.modules import QuIPLinear, dense, experts
from quip_torch.modules.computed import watched
from quip_torch.modules.products import Operand

_TRIAL_TOKENS = 16
_TRIAL_WIDTH = 512

# Fitted to timings of SmolLM2. The first three count forward passes over their tokens.
_SAMPLING_PASSES = 1.6
_CALIBRATION_PASSES = 4.6
_TUNING_PASSES = 6
# The work of a token's attention and norms, as so many more inputs of each layer.
_OVERHEAD_INPUTS = 400
# With this many inputs, the linear algebra of a rounding takes as long as its search.
_BALANCED_INPUTS = 3000


def describe(
    model: LanguageModel,
    options: Options,
    shares: Shares,
    length: int,
    *,
    samples: bool,
    carried_bytes: int,
    device: str,
) -> str:
    tokens = torch.arange(min(length, _TRIAL_TOKENS)).expand(sum(shares), -1)
    report = preview(model, as_batches(tokens, model), length // tokens.size(1), options)
    vectors = sum(each.numel() for each in model.parameters() if each.dim() < 2)
    size = (options.get("size") or report.quantized.bytes) + report.dense.bytes + carried_bytes
    size += vectors * min(model.dtype.itemsize, most_value_bytes(model))
    seconds = _seconds(model, report, options, shares, length, samples, torch.device(device))
    rows = {
        "size": f"about {_megabytes(size)}, with {report.quantized.layers} layers quantized",
        "memory": report.notes[0],
        "time": f"about {_duration(seconds)}, by a trial on this machine",
        "stays dense": "\n".join(_dense_parts(report)) or "no matrix",
        "generation": _generation(model),
    }
    lines = (
        f"{name + ':':<13}{text}".replace("\n", "\n" + " " * 13) for name, text in rows.items()
    )
    return "\n".join(lines)


def _megabytes(count: float) -> str:
    return f"{count / 1e6:,.{0 if count >= 1e7 else 2}f} MB"


def _duration(seconds: float) -> str:
    if seconds < 90:
        return "a minute or less"
    return f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:.1f} hours"


def _dense_parts(report: Report) -> Iterator[str]:
    by_reason: dict[str, list[LayerReport]] = {}
    for row in report.layers:
        if not row.bits:
            by_reason.setdefault(row.dense_reason or "", []).append(row)
    for reason, rows in by_reason.items():
        names = listed(row.name for row in rows)
        yield f"{_megabytes(sum(row.bytes for row in rows))} in {names} ({reason})"


class _NoProduct(NamedTuple):
    """A stack's product, in all that tracing can see of it."""

    outputs: int

    def gather(self, input: Tensor, experts: Tensor, weights: Tensor | None) -> Tensor:
        return input.new_zeros(*experts.shape, self.outputs)


def _static_experts(model: LanguageModel) -> ExitStack:
    """Until it closes, the experts run the forward that they will have once they are quantized."""
    stack = ExitStack()
    stack.callback(experts.route_flat_experts, model)
    experts.route_flat_experts(model, experts.routed)
    for module in model.modules():
        for matrix in dense.matrices_of(module):
            if matrix.role == "stack":
                operand = Operand(_NoProduct(matrix.shape[1]), matrix.transposed)
                shadow(
                    stack,
                    module,
                    matrix.parameter,
                    watched(module.get_parameter(matrix.parameter), operand),
                )
                if design := experts.design_of(type(module)):
                    shadow(stack, module, "forward", MethodType(design.forward, module))
    return stack


def _generation(model: LanguageModel) -> str:
    if model.device.type != "cpu":
        return "whether it compiles shows on the first run"
    try:
        # A forward may write to the weights.
        with (
            _static_experts(model),
            overwrites.undone(model) as writes,
            writes,
            plain_modes(model.device),
        ):
            first, second = tracing.traces(model)
            sources.sources_of(first, second, most_tokens=second.count)
    except Exception as reason:  # It must not stop the job.
        return f"will run in eager mode, because {one_line(reason)}"
    finally:
        gc.collect()  # Traces have cycles, and hold every layer's activations.
    return "will compile"


def _timed(work: Callable[[], object]) -> float:
    """The second call's seconds."""
    work()
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


@torch.no_grad()
def _seconds(
    model: LanguageModel,
    report: Report,
    options: Options,
    shares: Shares,
    length: int,
    samples: bool,
    device: torch.device,
) -> float:
    """Times one product and one rounding, and scales them by the job's work."""
    rows = [row for row in report.layers if row.bits]
    layers = [(row.out_features // (row.experts or 1), row.in_features) for row in rows]
    # A token passes through only some of a stack's experts, but all are rounded.
    slots = experts_per_token(model.config) or 1
    width = min(_TRIAL_WIDTH, *map(max, zip(*layers, strict=True)))
    inputs = torch.randn(4 * width, width, generator=torch.Generator().manual_seed(0)).to(device)
    layer = nn.Linear(width, width, bias=False, device="meta")
    layer.weight = nn.Parameter(inputs[:width].clone())
    narrow = inputs.to(model.dtype)
    product = _timed(lambda: [(narrow @ narrow[:width].t())[0, 0].item() for _ in range(8)])
    codebook = options.get("codebook")
    rounding = _timed(lambda: QuIPLinear.from_linear(layer, inputs, codebook=codebook))

    def search_and_algebra(m: int, n: int) -> float:
        return m * n + n * n * (m + n / 2) / _BALANCED_INPUTS

    passes = _CALIBRATION_PASSES * shares.calibration + samples * _SAMPLING_PASSES * sum(shares)
    if options["recipe"] == "best":
        passes += _TUNING_PASSES * tuning_steps(options, model.config, length)
    products = (
        passes
        * length
        * sum(
            min(row.experts or 1, slots) * m * (n + _OVERHEAD_INPUTS)
            for row, (m, n) in zip(rows, layers, strict=True)
        )
    )
    roundings = sum(
        (row.experts or 1) * search_and_algebra(*each)
        for row, each in zip(rows, layers, strict=True)
    )
    return product * products / (32 * width**3) + rounding * roundings / search_and_algebra(
        width, width
    )
