"""Each kind of layer at 2 bits, beside torch's. No kernel was tuned to these shapes."""

import copy
import json
import subprocess
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import quip_torch
import torch
from torch import Tensor, nn

from experiments.rounds import speed_up

INTERFACES = ("Python", "bfloat16", "backward", "`torch.compile`", "TorchScript", "C++")


class Kind(NamedTuple):
    build: Callable[[], nn.Module]
    small: tuple[int, ...]  # The shapes of two inputs.
    large: tuple[int, ...]


class _SelfAttention(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.attention = nn.MultiheadAttention(640, 10)

    def forward(self, tokens: Tensor) -> Any:
        return self.attention(tokens, tokens, tokens, need_weights=False)[0]


# bench/modules.cpp repeats those that have a C++ module.
KINDS = {
    "linear": Kind(partial(nn.Linear, 1000, 3000), (1, 1000), (300, 1000)),
    "embedding": Kind(partial(nn.Embedding, 30000, 600), (1, 7), (50, 100)),
    "bag": Kind(partial(nn.EmbeddingBag, 30000, 600), (1, 7), (50, 100)),
    "conv1d": Kind(partial(nn.Conv1d, 200, 300, 5), (1, 200, 20), (8, 200, 1000)),
    "conv2d": Kind(partial(nn.Conv2d, 96, 160, 3, padding=1), (1, 96, 14, 14), (8, 96, 56, 56)),
    "attention": Kind(_SelfAttention, (10, 1, 640), (300, 8, 640)),
    "transformer": Kind(partial(nn.TransformerEncoderLayer, 640, 10), (10, 1, 640), (300, 8, 640)),
    "lstm": Kind(partial(nn.LSTM, 400, 600, 2), (10, 1, 400), (100, 32, 400)),
    "gru": Kind(partial(nn.GRU, 400, 600, 2), (10, 1, 400), (100, 32, 400)),
}


def _quantized(dense: nn.Module, example: Tensor) -> nn.Module:
    model = copy.deepcopy(dense)
    quip_torch.quantize(model, [example], bits=2, layers="all", progress=False)
    return model


def _forward(model: nn.Module, input: Tensor) -> None:
    with torch.no_grad():
        model(input)


def _backward(model: nn.Module, input: Tensor) -> None:
    """Both directions, as under an adapter: only the input gets a gradient."""
    leaf = input.detach().requires_grad_()
    output = model(leaf)
    output = output[0] if isinstance(output, tuple) else output
    torch.autograd.grad(output, leaf, output)


def _in_cpp(build: Path, name: str, rounds: int) -> list[float]:
    flags = {
        "filter": f"^{name}/.*threads:{torch.get_num_threads()}/",
        "repetitions": max(rounds, 2),
        "min_time": 0.01,
        "enable_random_interleaving": "true",
        "format": "json",
    }
    words = [str(build / "quip_bench"), *(f"--benchmark_{k}={v}" for k, v in flags.items())]
    runs = json.loads(subprocess.run(words, capture_output=True, check=True).stdout)["benchmarks"]
    times = {r["name"].split("/")[1]: r["real_time"] for r in runs if r["name"].endswith("_median")}
    return [times[f"float32-{size}"] / times[f"quip2-{size}"] for size in ("small", "large")]


def speed_ups(name: str, build: Path, rounds: int) -> Iterator[Sequence[float]]:
    """For each of `INTERFACES`, on the small and the large input. Empty where it does not apply."""
    kind = KINDS[name]
    layer = kind.build()
    dense = nn.Sequential(layer).eval().requires_grad_(False)
    looks_up = isinstance(layer, nn.Embedding | nn.EmbeddingBag)
    draw: Any = partial(torch.randint, 30000) if looks_up else torch.randn
    inputs = [draw(kind.small), draw(kind.large)]

    def compare(own: Any, other: Any, call: Any = _forward, values: Any = inputs) -> list[float]:
        return [speed_up(partial(call, own, x), partial(call, other, x), rounds) for x in values]

    ours = _quantized(dense, inputs[1])
    yield compare(ours, dense)
    narrow = [copy.deepcopy(model).bfloat16() for model in (ours, dense)]
    yield compare(narrow[0], narrow[1], values=[x if looks_up else x.bfloat16() for x in inputs])
    yield () if looks_up else compare(ours, dense, _backward)
    # torch would unroll every step of its own recurrent layers.
    is_recurrent = isinstance(layer, nn.RNNBase)
    torch.compiler.reset()
    yield () if is_recurrent else compare(*(torch.compile(m, dynamic=False) for m in (ours, dense)))
    if isinstance(layer, nn.EmbeddingBag):
        yield from ((), ())
        return
    script = torch.jit.script(dense)
    yield compare(_quantized(script, inputs[1]), script)
    yield () if is_recurrent else _in_cpp(build, name, rounds)
