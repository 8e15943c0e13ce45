"""Forks, autocast, other methods and deep frozen models."""

import json
from typing import List  # noqa: UP035 (old TorchScript needs it)

import pytest
import torch
from test_models import WIDTH, error, freeze, widths
from torch import Tensor, nn


def notes(folder):
    return json.loads((folder / "report.json").read_text())["notes"]


class Ensemble(nn.Module):
    def __init__(self):
        super().__init__()
        self.members = nn.ModuleList(nn.Linear(WIDTH, WIDTH) for _ in range(2))
        self.last = nn.Linear(WIDTH, WIDTH)

    def forward(self, x):
        futures: List[torch.jit.Future[Tensor]] = []  # noqa: UP006
        for member in self.members:
            futures.append(torch.jit.fork(member, x))
        return self.last(torch.stack([torch.jit.wait(future) for future in futures]).sum(0))


def test_forks_of_submodules_are_kept(quantize, quip, tmp_path):
    model, x = Ensemble(), torch.randn(200, WIDTH)
    quantized, rows = quantize(torch.jit.script(model), list(x.chunk(2)), "--bits", 4)
    assert widths(rows) == [4] * 3
    assert 0 < error(quantized(x), model(x)) < 0.2
    forks = quantized.graph.findAllNodes("prim::fork")
    assert ["CallMethod" in str(fork.g("Subgraph")) for fork in forks] == [True, True]
    assert notes(tmp_path) == []
    assert "quantized: 3 layers" in quip("inspect", "out.pt").stdout


class ForksAndMultiplies(nn.Module):
    def __init__(self):
        super().__init__()
        self.ensemble, self.weight = Ensemble(), nn.Parameter(torch.randn(WIDTH, WIDTH))

    def forward(self, x):
        return torch.jit.wait(torch.jit.fork(self.ensemble, x)) @ self.weight


def test_forks_that_cannot_be_kept_get_a_note(quantize, tmp_path):
    model, x = ForksAndMultiplies(), torch.randn(200, WIDTH)
    quantized, rows = quantize(torch.jit.script(model), x, "--bits", 4)
    assert widths(rows) == [4] * 4
    assert 0 < error(quantized(x), model(x)) < 0.25
    (note,) = notes(tmp_path)
    assert note.startswith("The forks of 'forward' now run one after another")


class Autocasts(nn.Module):
    def __init__(self):
        super().__init__()
        # Scripted autocast cannot cast a dense convolution's bias.
        self.convolution = nn.Conv1d(24, 24, 3, padding=1, bias=False)
        self.inside, self.skipped = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH)

    def forward(self, x):
        with torch.autocast("cpu", dtype=torch.bfloat16):
            return self.inside(self.skipped(self.convolution(x)))


@pytest.mark.parametrize("wrap", [lambda module: module, nn.Sequential], ids=["root", "child"])
def test_autocast_inside_a_forward_keeps_its_type(quantize, wrap):
    dense, x = torch.jit.script(wrap(Autocasts())), torch.randn(20, 24, WIDTH)
    quantized, rows = quantize(dense, x, "--bits", 8, "--layers", "all", "--skip", "*skipped")
    assert widths(rows) == [8, 8]
    assert quantized(x).dtype == dense(x).dtype == torch.bfloat16
    assert error(quantized(x), dense(x)) < 0.03


class Encodes(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(WIDTH, WIDTH)

    def encode(self, x):
        return self.layer(x)


def test_another_method_takes_the_batches(quantize):
    x = torch.randn(200, WIDTH)
    traced = torch.jit.trace_module(Encodes(), {"encode": x})
    quantize(traced, x, error="called forward, got encode; name one with --method")
    quantized, _ = quantize(traced, x, "--bits", 4, "--method", "encode")
    assert 0 < error(quantized.encode(x), traced.encode(x)) < 0.15


def test_a_deep_frozen_model_has_few_nodes_for_the_optimizer(quantize, quip):
    depth, x = 40, torch.randn(99, WIDTH)
    model = nn.Sequential(*(nn.Linear(WIDTH, WIDTH) for _ in range(depth)))
    quantized, _ = quantize(freeze(model, x), x, "--bits", 8)
    assert len(quantized.graph.findAllNodes("prim::GetAttr")) == depth
    assert error(quantized(x), model(x)) < 0.05
    assert "linear39" in quip("inspect", "out.pt").stdout
