"""Which errors in the lockstep an eager model survives."""

import threading

import pytest
import quip_torch
import torch
from torch import nn


class Unlucky(nn.Module):
    """Its first forward in lockstep calls `mishap`, and its others work."""

    def __init__(self, mishap):
        super().__init__()
        # A layer that is called twice is quantized before the lockstep begins.
        self.twice, self.last, self.mishaps = nn.Linear(32, 32), nn.Linear(32, 32), [mishap]

    def forward(self, x):
        if threading.current_thread() is not threading.main_thread() and self.mishaps:
            self.mishaps.pop()(self, x)
        return self.last(self.twice(self.twice(x)))


def quantize(model):
    return quip_torch.quantize(model, list(torch.randn(3, 50, 32)), progress=False)


def run_out_of_gpu_memory(model, x):
    raise torch.OutOfMemoryError("CUDA out of memory")


def test_the_models_own_error_becomes_a_note():
    (note,) = quantize(Unlucky(lambda model, x: 1 / 0)).notes
    assert "without drift correction" in note and "ZeroDivisionError" in note


@pytest.mark.parametrize(
    ("mishap", "error", "message"),
    [
        (lambda model, x: torch.empty(2**58), RuntimeError, "DefaultCPUAllocator"),
        (lambda model, x: bytearray(2**60), RuntimeError, "MemoryError"),
        (run_out_of_gpu_memory, RuntimeError, "CUDA out of memory"),
        (lambda model, x: model.twice(x[:, :5]), ValueError, "last dimension of input must be 32"),
    ],
)
def test_lack_of_memory_and_a_quantized_layers_error_fail_the_call(mishap, error, message):
    model = Unlucky(mishap)
    with pytest.raises(error, match=message):
        quantize(model)
    assert type(model.twice) is type(model.last) is nn.Linear
