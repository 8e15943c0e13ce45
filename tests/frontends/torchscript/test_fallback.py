"""Which errors in the lockstep a TorchScript model survives."""

import json

import pytest
import torch
from torch import nn

BATCHES = 3


class Unlucky(nn.Module):
    """Its first forward in lockstep, after two dense passes, has a mishap."""

    def __init__(self, mishap):
        super().__init__()
        # A layer that is called twice is quantized before the lockstep begins.
        self.twice, self.last = nn.Linear(32, 32), nn.Linear(32, 32)
        self.mishap, self.countdown, self.huge = mishap, 2 * BATCHES + 1, 2**58

    def forward(self, x):
        self.countdown -= 1
        if self.countdown == 0:
            if self.mishap == "memory":
                x = torch.ones(self.huge)
            elif self.mishap == "kernel":
                x = x[:, :5]
            else:
                x = x.view(7, 7)
        return self.last(self.twice(self.twice(x)))


def batches():
    return list(torch.randn(BATCHES, 50, 32))


def test_the_models_own_error_becomes_a_note(quantize, tmp_path):
    quantize(torch.jit.script(Unlucky("own")), batches())
    (note,) = json.loads((tmp_path / "report.json").read_text())["notes"]
    assert "a batch failed when run beside the others" in note


@pytest.mark.parametrize(
    ("mishap", "error"),
    [("memory", "DefaultCPUAllocator"), ("kernel", "last dimension of input must be 32")],
)
def test_lack_of_memory_and_a_quantized_layers_error_fail_the_call(quantize, mishap, error):
    quantize(torch.jit.script(Unlucky(mishap)), batches(), error=error)
